"""Join sizes, distances and point queries from tug-of-war sketches."""

import numpy as np
import pytest

import beam_moments as bm
from tests.accuracy import coverage, streams

ITEMS = 2000


def answers(left, right, seeds, delta=0.05):
    """For each question, the estimates and the truth."""
    f, g = (np.bincount(items, minlength=2 * ITEMS) for items in (left, right))
    found = []
    for seed in seeds:
        fn = bm.TugOfWarFn(0.3, delta=delta, seed=seed)
        a, b = (fn.create_accumulator().update(items) for items in (left, right))
        found.append((a.join_size(b), a.l2_distance(b), a.frequency(0)))
        assert b.join_size(a) == found[-1][0]
    return zip(zip(*found, strict=True), (f @ g, np.linalg.norm(f - g), f[0]), strict=True)


@pytest.mark.parametrize("delta", [0.05, 0.005])
@pytest.mark.parametrize("shape", ["flat", "zipf 1.0", "bursty"])
@pytest.mark.parametrize("right_events", [10 * ITEMS, 50], ids=["sketched", "exact"])
def test_bounds_hold(shape, right_events, delta):
    left = streams.stream(shape, 10 * ITEMS)
    right = streams.stream("zipf 0.6", 10 * ITEMS)[:right_events]
    for found, truth in answers(left, right, range(40), delta):
        assert not found[0].exact
        coverage.assert_covers(found, truth)


def test_errors_are_as_reported_and_unbiased():
    left = streams.stream("flat", 10 * ITEMS)
    for found, truth in answers(left, left[:5000] // 2, range(400)):
        coverage.assert_error_as_reported(found, truth)
        assert coverage.is_unbiased(coverage.relative_errors(found, truth))
