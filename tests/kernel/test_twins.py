"""Each compiled function gives the bytes of its NumPy specification: `make test-kernel`."""

import importlib
import os
import pickle
import random
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import beam_moments as bm
from beam_moments.sketches import kernel
from beam_moments.sketches.parts import coins, power_sample
from beam_moments.sketches.parts.arrays import union
from tests.kernel import text_arguments, worker

WORDS = st.integers(0, 2**64 - 1)
# Hashes as they come, and ones that repeat, crowd together or lie at the ends of the range.
CROWDED = (
    st.integers(0, 40) | st.integers(2**64 - 40, 2**64 - 1) | st.integers(0, 63).map((2).__pow__)
)
SEEDED = st.builds(
    lambda seed, size, pool: np.random.default_rng(seed).choice(
        np.random.default_rng(seed).integers(2**64, size=pool, dtype=np.uint64), size
    ),
    WORDS,
    st.integers(0, 5000),
    st.integers(1, 5000),
)
HASHES = st.builds(
    lambda hashes, step: hashes[::step],
    SEEDED | arrays(np.uint64, st.integers(0, 300), elements=WORDS | CROWDED),
    st.sampled_from([1, 1, 2, -1]),
)


def counts_for(data, hashes):
    most = data.draw(st.sampled_from([1, 3, 2**48]))
    return np.random.default_rng(data.draw(WORDS)).integers(-most, most + 1, len(hashes))


def spans(data):
    chance = np.random.default_rng(data.draw(WORDS))
    longest, count = data.draw(st.sampled_from([(0, 5), (9, 0), (70, 3000), (1100, 50)]))
    offsets = chance.integers(longest + 1, size=count + 1).cumsum()
    offsets = offsets.astype(data.draw(st.sampled_from([np.int32, np.int64])))
    return chance.integers(256, size=offsets[-1], dtype=np.uint8), offsets, data.draw(WORDS)


def weighted(data):
    hashes = data.draw(HASHES)
    return hashes, counts_for(data, hashes) if data.draw(st.booleans()) else None


def codes(data):
    limit = data.draw(st.sampled_from([1, 60, 2**16, 2**16 + 1, 2**18]))
    return (data.draw(HASHES) % np.uint64(limit)).astype(np.intp), limit


def registers(data):
    held = np.zeros(2 ** data.draw(st.integers(8, 14)), np.uint8)
    kernel.SPECIFICATIONS["record_ranks"](held, data.draw(HASHES))
    return held, data.draw(HASHES)


def counters(data):
    hashes, row = data.draw(HASHES), np.arange(data.draw(st.integers(1, 4000)))
    coefficients = data.draw(st.lists(st.integers(0, 2**31 - 2), min_size=4, max_size=4))
    return row, hashes, counts_for(data, hashes), data.draw(WORDS), coefficients


def plain_counters(data):
    hashes, row = data.draw(HASHES), np.arange(data.draw(st.integers(1, 4000)), dtype=np.int32)
    return row, hashes, counts_for(data, hashes) % 2001 - 1000


def samples(data):
    """Exact tables and samples of samples, which share many items."""
    chance, k = np.random.default_rng(data.draw(WORDS)), data.draw(st.integers(1, 10))
    capacity, most = data.draw(st.integers(2, 300)), data.draw(st.sampled_from([1, 9, 2**50]))

    def sample(depth):
        if depth:
            return power_sample.combined([sample(depth - 1), sample(0)], capacity)
        hashes = np.unique(chance.integers(600, size=chance.integers(500), dtype=np.uint64))
        counts = chance.integers(1, most + 1, len(hashes))
        return power_sample.PowerSample(0.0, hashes, counts, np.empty((2 * k, 0)))

    with coins.seeded(0):
        drawn = list(map(sample, data.draw(st.lists(st.integers(0, 3), min_size=1, max_size=4))))
    hashes, places = union(*(each.hashes for each in drawn))
    return drawn, places, chance.random(len(hashes)), capacity


FLOATS = st.floats(allow_nan=False)
TABLE = 0.0, None, np.ones(2, np.int64), np.empty((2, 0))
ARGUMENTS = {
    "add_by_hash": plain_counters,
    "thinned": samples,
    "only_floats": lambda data: [
        data.draw(st.lists(FLOATS) | st.lists(FLOATS | st.sampled_from([None, 1, np.float64(1)])))
    ],
    "set_of_texts": lambda data: (
        data.draw(st.lists(st.text() | st.just("a"), max_size=40)),
        data.draw(WORDS),
    ),
    "hash_spans": spans,
    "hash_texts": lambda data: (data.draw(st.lists(st.text())), data.draw(WORDS)),
    "hash_integers": lambda data: (data.draw(HASHES), data.draw(WORDS)),
    "sum_by_hash": weighted,
    "union_of_two": lambda data: [np.unique(data.draw(HASHES) >> np.uint64(52)) for _ in "ab"],
    "order_by_code": codes,
    "record_ranks": registers,
    "pull": counters,
}
# Each such file imports the specifications that it draws arguments for.
for path in sorted(Path(__file__).parent.glob("*_arguments.py")):
    ARGUMENTS |= importlib.import_module(f"tests.kernel.{path.stem}").ARGUMENTS


def spelled_out(value):
    if isinstance(value, np.ndarray):
        return value.dtype.str, value.tobytes()
    return list(map(spelled_out, value)) if isinstance(value, tuple | list) else value


def test_the_kernel_is_in_use_and_every_twin_is_compared():
    assert kernel.MODULE, kernel.IN_USE
    assert bm.Approximate
    twins = {name for name in kernel.MODULE.__all__ if name.islower()}
    assert twins == set(kernel.SPECIFICATIONS) == set(ARGUMENTS)


@pytest.mark.parametrize("name", ARGUMENTS)
@given(st.data())
def test_twins_give_and_change_the_same_bytes(name, data):
    assert bm.Approximate
    ours = list(ARGUMENTS[name](data))
    theirs = pickle.loads(pickle.dumps(ours))
    expected = kernel.SPECIFICATIONS[name](*theirs)
    assert spelled_out([getattr(kernel.MODULE, name)(*ours), ours]) == spelled_out(
        [expected, theirs]
    )


def test_an_unaligned_array_is_read():
    words = np.frombuffer(bytes(range(81)), np.uint64, offset=1)
    assert (
        kernel.MODULE.hash_integers(words, 1) == kernel.MODULE.hash_integers(words + 0, 1)
    ).all()


@pytest.mark.parametrize("offsets", [[0, 9], [-1, 2], [4, 3], [0, 2, 2**62], [9, 9]])
def test_offsets_outside_the_data_are_refused(offsets):
    with pytest.raises(ValueError, match=f"offsets of row {len(offsets) - 2} are not within"):
        kernel.MODULE.hash_spans(np.zeros(8, np.uint8), np.array(offsets), 0)


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("order_by_code", (np.array([0, 3]), 3)),
        ("order_by_code", (np.array([-1]), 3)),
        ("delimited_cells", (b"a", ord("\n"), [True])),
        ("add_by_hash", (np.zeros(0, np.int32), np.zeros(1, np.uint64), np.ones(1, np.int64))),
        ("thinned", ([], [], np.zeros(2), 2)),
        ("thinned", ([TABLE], [np.array([0, 2])], np.zeros(2), 2)),
        ("thinned", ([TABLE], [np.array([0])], np.zeros(2), 2)),
        ("thinned", ([(*TABLE[:3], np.ones((2, 1)))], [np.arange(2)], np.zeros(2), 2)),
        ("sum_by_hash", (np.zeros(3, np.uint64), np.zeros(2, np.int64))),
        ("record_ranks", (np.zeros(300, np.uint8), np.zeros(3, np.uint64))),
        ("pull", (np.zeros(0, np.int64), np.zeros(1, np.uint64), np.ones(1, np.int64), 0, [1] * 4)),
        ("pull", (np.zeros(4, np.int64), np.zeros(2, np.uint64), np.ones(1, np.int64), 0, [1] * 4)),
    ],
)
def test_sizes_and_codes_are_checked(name, arguments):
    with pytest.raises(ValueError, match=r"must|needs|has from"):
        getattr(kernel.MODULE, name)(*arguments)


def test_workers_with_and_without_the_kernel_send_the_same_subtotals():
    without = subprocess.check_output(
        [sys.executable, "-m", worker.__name__], env={**os.environ, kernel.SWITCH: "off"}
    )
    in_use, subtotals = pickle.loads(without)
    assert in_use.startswith("NumPy")
    assert kernel.MODULE
    assert subtotals == worker.subtotals()


@pytest.mark.parametrize(("name", "make"), text_arguments.PARSERS.items())
def test_parsers_take_and_refuse_the_same_texts(name, make):
    """One fault decides a whole call, so these need many more calls than the others."""
    refused = 0
    for seed in range(5000):
        arguments = make(random.Random(seed))
        found = getattr(kernel.MODULE, name)(*arguments)
        assert spelled_out(found) == spelled_out(kernel.SPECIFICATIONS[name](*arguments)), seed
        refused += found is None
    assert 1000 < refused < 2500
