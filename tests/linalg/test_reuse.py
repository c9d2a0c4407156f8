import tracemalloc

import numpy as np

from lrpd._kernels import kernels
from lrpd.linalg.rows import empty, release_memory, reusing_memory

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
    release_memory()
    usual = kernels.allow_idle(2.5 * empty(*SHAPE).nbytes)
    try:
        blocks = [empty(*SHAPE) for _ in range(3)]
        for n, block in enumerate(blocks):
            block[:] = n
        addresses = [block.ctypes.data for block in blocks]
        del block
        while blocks:
            del blocks[0]
        again = [empty(*SHAPE) for _ in range(2)]
        assert [(block.ctypes.data, block[0, 0]) for block in again] == [
            (addresses[2], 2.0),
            (addresses[1], 1.0),
        ]
    finally:
        kernels.allow_idle(usual)


def test_a_run_keeps_its_work_space_and_then_returns_to_the_allowance():
    release_memory()
    size = 8 * SHAPE[0] * SHAPE[1]
    usual = kernels.allow_idle(1.5 * size)
    tracemalloc.start()
    try:
        with reusing_memory():
            blocks = [empty(*SHAPE) for _ in range(6)]
            del blocks
            assert tracemalloc.get_traced_memory()[0] > 6 * size
            other = empty(SHAPE[0], 4 * SHAPE[1])  # idle blocks make room for it
            assert tracemalloc.get_traced_memory()[0] < 7.6 * size
            del other
        assert tracemalloc.get_traced_memory()[0] < 1.5 * size
    finally:
        tracemalloc.stop()
        kernels.allow_idle(usual)
