"""Tells Beam's pipeline options from a command's own flags, and both from mistakes.

Beam itself ignores a flag it does not know, so `--windw 1h` would give a plausible wrong answer.
"""

import argparse
import difflib
import re
from collections.abc import Container, Iterable
from typing import NoReturn

from beam_moments_pipelines.errors import UsageError

# These runners learn further options from their job server, so not all can be checked here.
_JOB_SERVER_RUNNERS = ("flink", "portable", "prism", "spark")


def split_flags(parser: argparse.ArgumentParser, argv: list[str]) -> tuple[list[str], list[str]]:
    """Returns the arguments for ``parser``, and Beam's, each of them as ``--name[=value]``."""
    ours = parser._option_string_actions
    own: list[str] = []
    beam_args: list[str] = []
    unchecked: list[str] = []
    theirs: dict[str, argparse.Action] = {}
    rest = list(argv)
    while rest:
        argument = rest.pop(0)
        flag, has_value, _ = argument.partition("=")
        if argument == "--":
            own += [argument, *rest]
            break
        if argument in ours and ours[flag].nargs is None and rest and _is_dashed(rest[0], ours):
            # argparse would take the value in `--timezone -05:00` for a flag.
            argument += f"={rest.pop(0)}"
        if flag in ours and flag != "--null" and argument == f"{flag}=--":
            raise UsageError(f"{flag}: expected one argument")
        if flag in ours or not flag.startswith("--"):
            own.append(argument)
            continue
        if _resembles(flag, ours):
            _refuse(flag, ours)
        theirs = theirs or _beam_parser()._option_string_actions
        if flag not in theirs:
            if "-" in flag[2:] or _resembles(flag, theirs):
                _refuse(flag, [*ours, *theirs])
            unchecked.append(flag)
        takes_value = flag not in theirs or theirs[flag].nargs != 0
        if takes_value and not has_value and rest and not rest[0].startswith("--"):
            argument += f"={rest.pop(0)}"
        beam_args.append(argument)
    if beam_args:
        runner = _beam_parser().parse_known_args(beam_args)[0].runner or ""
        if unchecked and not any(name in runner.lower() for name in _JOB_SERVER_RUNNERS):
            _refuse(unchecked[0], [*ours, *theirs])
    return own, beam_args


def _is_dashed(value: str, flags: Container[str]) -> bool:
    return value.startswith("-") and value not in flags and not re.match(r"--\w", value)


def _resembles(flag: str, known: Iterable[str]) -> bool:
    return bool(difflib.get_close_matches(flag, list(known), cutoff=0.87))


def _refuse(flag: str, known: Iterable[str]) -> NoReturn:
    close = difflib.get_close_matches(flag, list(known), n=1, cutoff=0.75)
    hint = f"did you mean {close[0]}?" if close else "--help lists the flags"
    raise UsageError(f"unknown flag {flag}; {hint}")


def _beam_parser() -> argparse.ArgumentParser:
    from apache_beam.options.pipeline_options import PipelineOptions, _BeamArgumentParser

    def error(message: str) -> NoReturn:
        raise UsageError(message.removeprefix("argument "))

    parser = _BeamArgumentParser(allow_abbrev=False, add_help=False, conflict_handler="resolve")
    parser.error = error
    for options in PipelineOptions.__subclasses__():
        options._add_argparse_args(parser)
    checked: argparse.ArgumentParser = parser
    return checked
