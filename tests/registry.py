"""Every estimator, for the suites that run over all of them. A new one needs a row here."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

import beam_moments as bm


def three_halves(frequencies):
    return frequencies**1.5


def _moment(order):
    return lambda counts: sum(count**order for count in counts.values())


def _entropy(counts):
    total = sum(counts.values())
    return -sum(count / total * math.log2(count / total) for count in counts.values())


def _moments(orders):
    return lambda counts: {
        order: max(counts.values(), default=0) if order == math.inf else _moment(order)(counts)
        for order in orders
    }


class Entry(NamedTuple):
    # With default parameters, and with ones so small that a few hundred items overflow the table.
    default: Callable
    small: Callable
    # The exact answer from a Counter, in the shape of the output. Lists of items have none.
    truth: Callable | None
    # Whether the state is a function of the stream alone: no coins, no dependence on the split.
    same_state: bool = False
    # What a loaded sketch's `estimate` takes.
    estimate_arguments: tuple = ()


def _entry(make, small, truth, **facts):
    return Entry(make, partial(make, **small), truth, **facts)


_MANY = (0, 1, 1.5, 2, 3, math.inf)
ESTIMATORS = {
    "distinct_count": _entry(bm.DistinctCountFn, {"epsilon": 0.5}, _moment(0), same_state=True),
    "min_hash": _entry(bm.MinHashFn, {"epsilon": 0.5}, _moment(0), same_state=True),
    "cvm": _entry(bm.CvmFn, {"epsilon": 0.7}, _moment(0), same_state=True),
    "tug_of_war": _entry(bm.TugOfWarFn, {"epsilon": 0.9}, _moment(2), same_state=True),
    "gaussian": _entry(bm.GaussianProjectionFn, {"epsilon": 0.7}, _moment(2), same_state=True),
    "ams_sample": _entry(partial(bm.AmsSampleFn, 3), {"capacity": 64}, _moment(3)),
    "frequency_sum": _entry(
        partial(bm.FrequencySumFn, three_halves),
        {"capacity": 64},
        _moment(1.5),
        estimate_arguments=(three_halves,),
    ),
    "entropy": _entry(bm.EntropyFn, {"capacity": 64}, _entropy),
    "moments": _entry(bm.MomentsFn, {"epsilon": 0.9}, _moments((0, 1, 2)), same_state=True),
    "moments_of_any_order": _entry(
        partial(bm.MomentsFn, _MANY), {"epsilon": 0.9, "capacity": 64}, _moments(_MANY)
    ),
    "heavy_hitters": _entry(bm.HeavyHittersFn, {"top": 3, "epsilon": 0.05}, None),
    "reservoir": _entry(partial(bm.ReservoirFn, size=100), {"size": 8}, None),
    "reservoir_with_replacement": _entry(
        partial(bm.ReservoirFn, size=100, replacement=True), {"size": 8}, None
    ),
}


def skewed_items(count, seed=0):
    """Integers of which about a third are distinct, from arithmetic that no release will change."""
    ranks = (np.arange(count) * 7919 + seed) % count + 1
    return np.where(ranks % 3 == 0, ranks, -(count // ranks)).tolist()
