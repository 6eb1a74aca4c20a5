"""Files and live records in, Arrow batches of events out. docs/input.md gives the rules."""

from beam_moments_pipelines.readers.options import ReadOptions, add_arguments, options_from

__all__ = ["ReadOptions", "add_arguments", "options_from"]
