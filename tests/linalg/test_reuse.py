import tracemalloc

import numpy as np

from lrpd.linalg.memory import _Shelf, empty, release_memory

SHAPE = 50_001, 3


def test_a_block_is_lent_again_only_after_its_last_view_has_gone():
    release_memory()
    first = empty(*SHAPE)
    address, view = first.ctypes.data, first.T[1:, ::2]
    del first
    second = empty(*SHAPE)
    assert not np.shares_memory(second, view)
    del view
    assert empty(*SHAPE).ctypes.data == address


def test_idle_memory_can_be_given_back():
    release_memory()
    tracemalloc.start()
    try:
        size = empty(*SHAPE).nbytes
        idle = tracemalloc.get_traced_memory()[0]
        release_memory()
        assert tracemalloc.get_traced_memory()[0] < size / 10 < size < idle
    finally:
        tracemalloc.stop()


def test_the_oldest_blocks_go_when_the_allowance_is_spent():
    shelf, blocks = _Shelf(allowance=2000), [np.empty(100) for _ in range(3)]
    for block in [*blocks, np.empty(251)]:
        shelf.put(block)
    assert shelf.take(100) is blocks[2]
    assert shelf.take(100) is blocks[1]
    assert shelf.take(100) is not blocks[0]
