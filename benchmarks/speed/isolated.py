"""Pipelines whose peak memory matters, each in a process of its own.

Run as a module, this executes one of them and prints its time in seconds.
"""

import sys

import apache_beam as beam
import numpy as np
from apache_beam.transforms.stats import ApproximateUnique
from apache_beam.transforms.window import FixedWindows

import beam_moments as bm
from benchmarks.speed.events import Events, check
from benchmarks.speed.timing import medians, run_command, run_pipeline

KEYS = 100_000


def _small_keys(library, shape):
    sizes = np.random.default_rng(0).integers(1, 6, KEYS)
    keys = np.random.default_rng(1).permutation(np.repeat(np.arange(KEYS), sizes))
    events = Events(shape, len(keys))
    pairs = list(zip([f"key-{key}" for key in keys.tolist()], events.items(), strict=True))
    if library == "ours":
        transform = bm.Approximate.PerKey(bm.DistinctCountFn())
    else:
        transform = ApproximateUnique.PerKey(error=0.02)
    run = run_pipeline(pairs, lambda elements: elements | transform, tuple[str, str])
    found = sum(getattr(count, "value", count) for _, (_, count) in run.results)
    _require(len(run.results) == KEYS and found == len(set(pairs)))
    return run.seconds


def _scaled(events, keys, windows):
    """Distinct items, dealt to keys in turn and spread evenly over windows, made as they go."""
    events, keys, windows = int(events), int(keys), int(windows)
    rows = (
        {"key": f"key-{n % keys}", "user": f"user-{n}", "time": n * windows // events}
        for n in range(events)
    )
    transform = bm.Approximate.PerKey(
        bm.MomentsFn(), key="key", item="user", timestamp="time", window=FixedWindows(1)
    )
    each = events // keys // windows

    def verify(result):
        for estimate in result[1].values():
            check(estimate, each)
        return 1

    run = run_pipeline(rows, lambda rows: rows | transform | beam.Map(verify))
    _require(len(run.results) == keys * windows)
    return run.seconds


def _require(right):
    if not right:
        raise SystemExit("wrong answer")


def _measure(*arguments):
    def measure():
        run = run_command(sys.executable, "-m", __spec__.name, *arguments)
        return run._replace(seconds=float(run.results))

    return measure


def small_keys(shape):
    ours, theirs = medians(*(_measure("small_keys", side, shape) for side in ("ours", "theirs")))
    return {"keys": [run._replace(seconds=run.seconds / KEYS) for run in (ours, theirs)]}


def scaling():
    """Rows of `(what grows, sizes, smaller run, larger run)`."""
    for name, small, large in [
        ("Events", (10**6, 1, 10), (10**7, 1, 10)),
        ("Keys, one event each", (10**5, 10**5, 1), (10**6, 10**6, 1)),
        ("Windows, 100 events each", (10**5, 1, 10**3), (10**6, 1, 10**4)),
    ]:
        grown = max(range(3), key=lambda at: (large[at] > small[at], at))
        sizes = f"{small[grown]:,} → {large[grown]:,}"
        yield name, sizes, _measure("scaled", *small)(), _measure("scaled", *large)()


if __name__ == "__main__":
    print({"small_keys": _small_keys, "scaled": _scaled}[sys.argv[1]](*sys.argv[2:]))
