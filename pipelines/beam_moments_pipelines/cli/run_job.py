"""The job of ``beam-moments run``: read, analyse, store, and account for every row."""

import argparse
import contextlib
import heapq
import json
import os
from collections import Counter
from dataclasses import fields, replace

import apache_beam as beam

from beam_moments_pipelines import active, readers
from beam_moments_pipelines.analysis import Analyse, Analysis
from beam_moments_pipelines.cli import publish
from beam_moments_pipelines.cli.progress import Progress
from beam_moments_pipelines.columns import Columns
from beam_moments_pipelines.errors import UsageError
from beam_moments_pipelines.output.text import counted
from beam_moments_pipelines.readers.plan import by_file
from beam_moments_pipelines.readers.transform import Tally
from beam_moments_pipelines.runners.job import Job
from beam_moments_pipelines.store import SaveSketches
from beam_moments_pipelines.store.fingerprint import identify

_REJECTS_SHOWN = 5
# Less is read sooner than a thread is started.
_BYTES_PER_THREAD = 2**22


def run_job(
    args: argparse.Namespace, options: readers.ReadOptions, analysis: Analysis, beam_args: list[str]
) -> None:
    with Job(beam_args) as job:
        read = readers.ReadEvents(args.files, options)
        publish.check_destinations(args, read.paths)
        for line in read.notes:
            publish.note(line)
        if args.window_zone not in (None, "UTC") and not args.timezone and read.assumes_zone():
            publish.note(
                "the times have no zone, and are read as UTC; if they are local times or plain "
                f"dates, pass --timezone {args.window_zone}"
            )
        read._workers = job.use_cores(read.total_bytes // _BYTES_PER_THREAD)

        batches, rejects = job.pipeline | "Read" >> read
        analyse = Analyse(analysis)
        analyse._share = not args.save_sketches
        results = batches | "Analyse" >> analyse
        publish.collect_results(job, "results", results)
        needs_totals = args.report and analysis.keyed
        if needs_totals:
            overall = replace(analysis, keyed=False, exact=False, keep_sketches=False)
            publish.collect_results(job, "totals", batches | "Overall" >> Analyse(overall))
        looks_back = active.windows_for(analysis.windows()) if args.report else {}
        for name, windows in looks_back.items():
            users = Analyse(active.analysis_in(windows, analysis))
            publish.collect_results(job, name, batches | f"Active {name}" >> users)
        if save := args.save_sketches and _saver(args.save_sketches, read.paths, options, analysis):
            results | "Save" >> save
        if not args.rejects:
            firsts = beam.CombineGlobally(beam.combiners.TopCombineFn(_REJECTS_SHOWN, reverse=True))
            rejects = rejects | "FirstRejects" >> firsts.without_defaults() | beam.FlatMap(list)
        job.collect("rejects", rejects)
        job.collect("tallies", read.tallies)

        with save.all_or_nothing() if save else contextlib.nullcontext():
            with Progress(read.total_bytes) as progress, readers.watch_progress(progress.advance):
                job.run()
            if args.rejects:
                saved = (readers.Reject(*parts)._asdict() for parts in job.collected("rejects"))
                publish.write_lines(args.rejects, map(json.dumps, saved))
            found = publish.collected_results(job, "results")
            notes = _account_for_rows(job, options, args.rejects, any_results=bool(found))
            tallies = [Tally(*parts) for parts in job.collected("tallies")]
            if not args.lenient:
                _refuse_mostly_unreadable(tallies)
            notes += by_file(sorted((t.file, note) for t in tallies for note in t.notes))
            notes += _never_matched(tallies, options)
        totals = publish.collected_results(job, "totals") if needs_totals else found
        users_by_day = {name: publish.collected_results(job, name) for name in looks_back}
    if (shown := analysis.windows()) and shown.overlap() > 1:
        if not shown.step:
            notes.append("the first and last windows reach past the input, and cover less of it")
        if save:
            notes.append("the saved windows overlap, so `merge` will not roll them up")
    names = ", ".join(os.path.basename(name) for name in args.files[:3])
    title = f"{', '.join(options.names('item'))} in {names}{' and others' * (len(args.files) > 3)}"
    publish.publish(args, found, totals, title, Columns.of(options), users_by_day)
    # After the results, so that a long table does not scroll these away.
    for line in notes:
        publish.note(line)


def _saver(
    directory: str, paths: list[str], options: readers.ReadOptions, analysis: Analysis
) -> SaveSketches:
    inputs = identify(paths)
    sources = [source for source, _ in inputs if source]
    recipe = (sorted(version for _, version in inputs), options, replace(analysis, exact=False))
    later = {
        field.name: getattr(settings, field.name)
        for settings in (options, analysis)
        for field in fields(settings)
        if not field.repr and getattr(settings, field.name) != field.default
    }
    text = repr(recipe) + (repr(later) if later else "")
    return SaveSketches(directory, sources, text, Columns.of(options))


def _refuse_mostly_unreadable(tallies: list[Tally]) -> None:
    """What is left of such a file is no fair sample, and most likely its format was mistaken."""
    readable: Counter[str] = Counter()
    rejected: Counter[str] = Counter()
    for tally in tallies:
        readable[tally.file] += tally.readable
        rejected[tally.file] += tally.rejected
    for file in sorted(rejected - readable):
        line, reason = min(tally.first for tally in tallies if tally.file == file and tally.first)
        raise UsageError(
            f"{rejected[file]:,} of the {counted(rejected[file] + readable[file], 'row')} of "
            f"{file} cannot be read, first {file}:{line}: {reason}. Check --input-format, "
            "--delimiter and --time-format, or pass --lenient to count the other rows"
        )


def _never_matched(tallies: list[Tally], options: readers.ReadOptions) -> list[str]:
    """A misspelled value leaves nothing out, and the result looks as plausible as the right one."""
    matched = {test for tally in tallies for test in tally.matched}
    return [
        f"--where {condition.spelled(value)!r} left nothing out, as no row has that value"
        for condition in options.conditions().values()
        for value in condition.values
        if condition.negated and value and condition.spelled(value) not in matched
    ]


def _account_for_rows(
    job: Job, options: readers.ReadOptions, saved_in: str | None, any_results: bool
) -> list[str]:
    """Lines that tell of the rows that were left out. Raises `UsageError` if all of them were."""
    rows, missing, rejected, excluded = (
        job.counter(readers.METRICS_NAMESPACE, name)
        for name in ("rows", "missing", "rejected", "excluded")
    )
    firsts = [
        f"{file}:{line}: {reason}"
        for file, line, reason, _ in heapq.nsmallest(_REJECTS_SHOWN, job.collected("rejects"))
    ]
    *others, last = dict.fromkeys(options.columns().values())
    columns = f"{', '.join(others)} or {last}" if others else last
    lacking = f"{counted(missing, 'row')} with a missing value in {columns}"
    unreadable = f"{counted(rejected, 'row')} that could not be read"
    if not rows and (missing or rejected or not any_results or job.in_process):
        causes = [f"{counted(excluded, 'row')} that --where leaves out"] if excluded else []
        causes += [lacking] if missing else []
        causes += [f"{unreadable}, first {firsts[0]}"] if firsts else []
        raise UsageError(f"no usable row: the input has {' and '.join(causes) or 'no rows'}")
    lines = [f"skipped {lacking}"] if missing else []
    if firsts:
        hint = f"saved in {saved_in}" if saved_in else "--rejects PATH saves them"
        lines += [*firsts, f"skipped {unreadable}; {hint}"]
    return lines
