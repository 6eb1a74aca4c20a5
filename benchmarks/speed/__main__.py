"""Prints the tables of docs/performance.md. Name sections to run only those."""

import argparse
import logging
from typing import NamedTuple

from benchmarks.speed import command, comparisons, isolated, shuffle
from benchmarks.speed.events import SHAPES


class Row(NamedTuple):
    work: str
    peer: str
    target: float
    # Whether the target is a ceiling on our time over the peer's, not a floor on our speed.
    ceiling: bool = False


_HLL = "timestamp, `WindowInto`, DataSketches HLL"
_ROWS = {
    "f0": Row("Windowed F0, string rows", _HLL, 25),
    "three": Row("Windowed F0 + F2 + F3, string rows", "the same (F0 only)", 20),
    "f2": Row("Windowed F2, string rows", "exact, by `Count.PerElement`", 100),
    "sliding": Row("Sliding F0, 5 minutes every minute", "our fixed windows", 1.3, True),
    "text batches": Row("Windowed F0, Arrow batches of strings", _HLL, 200),
    "integer batches": Row("Windowed F0, Arrow batches of int64", "the same", 1200),
    "global": Row("Global F0, one element at a time", "`ApproximateUnique` with mmh3", 2),
    "bare": Row("The same, as a bare CombineFn", "`CountCombineFn`", 1.3, True),
    "keys": Row("100,000 keys of 1 to 5 items (per key)", "`ApproximateUnique.PerKey`", 1),
    "bundles": Row("Bundles of 10 into a full sketch, encoded", "DataSketches HLL", 3, True),
    "numpy": Row("No Beam: F0 of a NumPy int64 array", "DataSketches' update loop", 4),
}
_COMPARISONS = {
    "rows": comparisons.windowed_rows,
    "batches": comparisons.windowed_batches,
    "global": comparisons.global_window,
    "keys": isolated.small_keys,
    "bundles": comparisons.small_bundles,
    "numpy": comparisons.without_beam,
}


def _line(*cells):
    print(f"| {' | '.join(cells)} |", flush=True)


def _heading(*cells):
    print()
    _line(*cells)
    _line(*["---"] * len(cells))


def _number(value):
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _megabytes(run):
    return f"{run.peak_bytes / 1e6:,.0f} MB"


def _usage(run):
    return f"{run.seconds:.2f} s, {_megabytes(run)}"


def _ratio(row, ours, peer):
    ratio = ours.seconds / peer.seconds if row.ceiling else peer.seconds / ours.seconds
    met = ratio <= row.target if row.ceiling else ratio >= row.target
    detail = f"{_number(ours.seconds * 1e6)} / {_number(peer.seconds * 1e6)} µs"
    if ours.peak_bytes:
        met = met and ours.peak_bytes <= peer.peak_bytes
        detail += f"; {_megabytes(ours)} / {_megabytes(peer)}"
    return f"**{_number(ratio)}×**{'' if met else ' missed'} ({detail})"


def _compare(names):
    _heading("Work", "Peer", "Target", *SHAPES)
    for name in names:
        by_shape = [_COMPARISONS[name](shape) for shape in SHAPES]
        for key in by_shape[0]:
            row = _ROWS[key]
            target = f"at most {row.target}× the time" if row.ceiling else f"{row.target:,}× faster"
            _line(row.work, row.peer, target, *(_ratio(row, *runs[key]) for runs in by_shape))


def _large_file():
    _heading("Items", "`beam-moments run`", "With two workers", "Reading with pyarrow", "DuckDB")
    for shape in SHAPES:
        ours, *others = command.large_file(shape)
        ratios = (f"{_usage(run)} (**{ours.seconds / run.seconds:.2f}×**)" for run in others)
        _line(shape, _usage(ours), *ratios)


def _start_up():
    _heading("`beam-moments run --help`", "`run` on ten rows", "`import apache_beam` alone")
    _line(*(f"{run.seconds:.2f} s" for run in command.start_up()))


def _scaling():
    _heading("Ten times the", "Size", "Smaller", "Larger", "Time", "Memory")
    for name, sizes, small, large in isolated.scaling():
        growth = (large.seconds / small.seconds, large.peak_bytes / small.peak_bytes)
        _line(name, sizes, _usage(small), _usage(large), *(f"{ratio:.1f}×" for ratio in growth))


def _shuffle():
    _heading("Items", "F0", "F0 + F2 + F3", "Exact")
    for shape in SHAPES:
        _line(shape, *(f"{size:,} B" for size in shuffle.shuffled_bytes(shape)))


_REPORTS = {"file": _large_file, "start": _start_up, "scaling": _scaling, "shuffle": _shuffle}


def main():
    names = [*_COMPARISONS, *_REPORTS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(names))
    sections = parser.parse_args().sections or names
    if unknown := set(sections) - set(names):
        parser.error(f"no section {min(unknown)!r}: choose from {', '.join(names)}")
    logging.disable(logging.WARNING)
    if compared := [name for name in sections if name in _COMPARISONS]:
        _compare(compared)
    for name in sections:
        if name in _REPORTS:
            _REPORTS[name]()


main()
