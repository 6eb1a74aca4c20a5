"""Files and live records in, Arrow batches of events out. docs/input.md gives the rules.

`plan` inspects the files before the run. Each becomes a `source`, which is cut into pieces and
read in `blocks`. A format's module parses a block into raw `rows`, and `events` makes batches of
those.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from beam_moments_pipelines.readers.options import ReadOptions, add_arguments, options_from

if TYPE_CHECKING:
    from beam_moments_pipelines.readers.records import RecordParser
    from beam_moments_pipelines.readers.rows import Reject
    from beam_moments_pipelines.readers.transform import (
        METRICS_NAMESPACE,
        ReadEvents,
        watch_progress,
    )

__all__ = [
    "METRICS_NAMESPACE",
    "ReadEvents",
    "ReadOptions",
    "RecordParser",
    "Reject",
    "add_arguments",
    "options_from",
    "watch_progress",
]


def __getattr__(name: str) -> Any:
    # Beam takes seconds to import, and --help needs only the options.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = {"RecordParser": "records", "Reject": "rows"}.get(name, "transform")
    return getattr(import_module(f"{__name__}.{module}"), name)
