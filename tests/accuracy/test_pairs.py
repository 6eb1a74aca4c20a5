"""Join sizes, distances and point queries from tug-of-war sketches."""

import pytest

from tests.accuracy import coverage, streams
from tests.accuracy.subjects import pair_estimates

ITEMS = 2000


@pytest.mark.parametrize("delta", [0.05, 0.005])
@pytest.mark.parametrize("shape", ["flat", "zipf 1.0", "bursty"])
@pytest.mark.parametrize("right_events", [10 * ITEMS, 50], ids=["sketched", "exact"])
def test_bounds_hold(shape, right_events, delta):
    left = streams.stream(shape, 10 * ITEMS)
    right = streams.stream("zipf 0.6", 10 * ITEMS)[:right_events]
    for found, truth in pair_estimates(left, right, 0.3, range(40), delta).values():
        assert not found[0].exact
        coverage.assert_covers(found, truth)


def test_errors_are_as_reported_and_unbiased():
    left = streams.stream("flat", 10 * ITEMS)
    for found, truth in pair_estimates(left, left[:5000] // 2, 0.3, range(400)).values():
        coverage.assert_error_as_reported(found, truth)
        assert coverage.is_unbiased(coverage.relative_errors(found, truth))
