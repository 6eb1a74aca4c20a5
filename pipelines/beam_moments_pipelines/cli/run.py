"""``beam-moments run``: its flags, and the checks that need no Beam."""

import argparse
from dataclasses import replace

from beam_moments_pipelines import readers
from beam_moments_pipelines.cli import arguments
from beam_moments_pipelines.errors import UsageError

_REPORT_TOP = 5


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s FILE... --item COL [--time COL --window 1h] [--key COL] [flags]"
    parser.add_argument(
        "files",
        nargs="+",
        metavar="FILE",
        help="CSV, TSV, JSON Lines, Parquet, access logs or text, compressed or not; "
        "a name, a glob, or - for standard input",
    )
    readers.add_arguments(parser)
    arguments.add_analysis_arguments(parser)
    arguments.add_output_arguments(parser).add_argument(
        "--rejects", metavar="PATH", help="save the rows that cannot be read, as JSON Lines"
    )


def execute(args: argparse.Namespace, beam_args: list[str]) -> int:
    if args.window is not None and args.time is None:
        raise UsageError("--window needs --time, the column that holds each event's time")
    options = readers.options_from(args)
    if args.report:
        args.moments = tuple(sorted({0, 1, 2, *args.moments}))
        args.entropy, args.top = True, args.top or _REPORT_TOP
    analysis = arguments.analysis_from(args)

    from beam_moments_pipelines.cli.run_job import run_job

    run_job(args, replace(options, allow_negative=analysis.deletions), analysis, beam_args)
    return 0
