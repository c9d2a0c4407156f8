"""Damages saved files at random, under a cap on memory and time. Each must load or be refused.

usage: python tests/io/mutations.py COUNT
"""

import io
import json
import resource
import signal
import sys
import tempfile
import warnings
import zipfile
from collections import Counter
from pathlib import Path

import numpy as np

import lrpd

MEMORY, SECONDS = 2**29, 5  # beyond what the process has at the start, and for each file
ODD = [
    None,
    True,
    -1,
    0,
    1,
    2**31,
    2**62,
    1e300,
    -0.5,
    float("nan"),
    "",
    "FA",
    [],
    {},
    [[]],
    [0, 1],
]


def places(tree):
    keys = tree if isinstance(tree, dict) else range(len(tree)) if isinstance(tree, list) else ()
    for key in keys:
        yield tree, key
        yield from places(tree[key])


def npy(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


def with_bytes_changed(data, rng, within=None):
    data = bytearray(data)
    for place in rng.integers(0, min(len(data), within or len(data)), rng.integers(1, 4)):
        data[place] = rng.choice([0, 255, rng.integers(256), *b" (),9-'"])
    return bytes(data)


def with_tree_changed(data, rng):
    tree = json.loads(np.load(io.BytesIO(data)).tobytes())
    found = list(places(tree))
    (node, key), (other, other_key) = (found[n] for n in rng.integers(len(found), size=2))
    if (way := rng.integers(4)) == 0:
        del node[key]
    else:
        node[key] = (
            json.loads(json.dumps(other[other_key])) if way == 1 else ODD[rng.integers(len(ODD))]
        )
    return npy(np.frombuffer(json.dumps(tree).encode(), np.uint8))


def with_array_changed(data, rng):
    array, way = np.load(io.BytesIO(data)), rng.integers(4)
    if way < 2 and array.size and array.dtype.kind in "fi":
        odd = (
            [0, -1, 10**8, 2**31 - 1] if array.dtype.kind == "i" else [0, -1, 1e308, np.nan, np.inf]
        )
        array.flat[rng.integers(array.size)] = rng.choice(odd)
    elif way == 2 and array.dtype.kind != "U":
        array = array.astype(rng.choice(["f2", "f4", "i1", "u8", "U3", "c16", "?"]))
    else:
        array = [array.T, array[None], array.ravel()[1:], array.ravel()[:0]][rng.integers(4)]
    return npy(array)


def mutated(data, rng):
    if (way := rng.integers(8)) == 0:
        return with_bytes_changed(data, rng)
    with zipfile.ZipFile(io.BytesIO(data)) as file:
        members = {name: file.read(name) for name in file.namelist()}
    name = "lrpd.npy" if way > 4 else rng.choice(list(members))
    change = with_tree_changed if way > 4 else with_array_changed
    members[name] = (
        with_bytes_changed(members[name], rng, 128) if way == 1 else change(members[name], rng)
    )
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as file:
        for name, member in members.items():
            file.writestr(name, member)
    return buffer.getvalue()


def main(count):
    paths = sorted(Path(__file__).parent.glob("version*/*.npz"))
    files, outcomes = [path.read_bytes() for path in paths if lrpd.load(path)], Counter()
    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + MEMORY, resource.RLIM_INFINITY))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "damaged"
        for seed in range(count):
            rng = np.random.default_rng(seed)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                path.write_bytes(mutated(files[rng.integers(len(files))], rng))
            signal.alarm(SECONDS)
            try:
                lrpd.load(path)
                outcomes["loaded"] += 1
            except ValueError:
                outcomes["refused"] += 1
    signal.alarm(0)
    print(json.dumps(outcomes))


if __name__ == "__main__":
    main(int(sys.argv[1]))
