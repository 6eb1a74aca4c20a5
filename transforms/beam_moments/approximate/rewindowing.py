"""Changing a collection's windowing without `WindowInto`, which would repeat sliding windows."""

from collections.abc import Iterator
from typing import Any

import apache_beam as beam


class ParDoInto(beam.ParDo):
    """A `ParDo` that declares its output's windowing."""

    def __init__(self, fn: beam.DoFn, windowing: Any) -> None:
        super().__init__(fn)
        self._windowing = windowing

    def get_windowing(self, inputs: Any) -> Any:
        return self._windowing


class _Pass(beam.DoFn):
    def process(self, element: tuple[bytes, bytes]) -> Iterator[tuple[bytes, bytes]]:
        yield element


def retrigger(windowing: Any) -> beam.ParDo:
    """Gives partials another trigger, accumulation mode or lateness, in the same windows."""
    return ParDoInto(_Pass(), windowing)
