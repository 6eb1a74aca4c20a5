"""Frequency moments of a stream, as Apache Beam transforms.

The names in `__all__` and the module `sequential` are public. Every other module is internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

from beam_moments.sketches.estimate import Estimate
from beam_moments.sketches.loading import load_sketch
from beam_moments.sketches.sizing import median_of_means, median_of_means_size
from beam_moments.sketches.wire import SketchFormatError

if TYPE_CHECKING:
    from beam_moments.approximate.transforms import Approximate
    from beam_moments.estimators import (
        AmsSampleFn,
        CvmFn,
        DistinctCountFn,
        EntropyFn,
        FrequencySumFn,
        GaussianProjectionFn,
        HeavyHittersFn,
        MinHashFn,
        MomentsFn,
        TugOfWarFn,
    )
    from beam_moments.join_size import JoinSize
    from beam_moments.sampling import ReservoirFn
    from beam_moments.stored import MergeSketchesFn, SketchFn

__all__ = [
    "AmsSampleFn",
    "Approximate",
    "CvmFn",
    "DistinctCountFn",
    "EntropyFn",
    "Estimate",
    "FrequencySumFn",
    "GaussianProjectionFn",
    "HeavyHittersFn",
    "JoinSize",
    "MergeSketchesFn",
    "MinHashFn",
    "MomentsFn",
    "ReservoirFn",
    "SketchFn",
    "SketchFormatError",
    "TugOfWarFn",
    "load_sketch",
    "median_of_means",
    "median_of_means_size",
]


def __getattr__(name: str) -> Any:
    """Imports Beam on first use, so that reading stored sketches does not wait for it."""
    if name == "sequential":
        return importlib.import_module(f"{__name__}.sequential")
    if name in __all__:
        for module in ("estimators", "sampling", "stored", "approximate.transforms", "join_size"):
            names = vars(importlib.import_module(f"{__name__}.{module}"))
            if name in names:
                return globals().setdefault(name, names[name])
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
