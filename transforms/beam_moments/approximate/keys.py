"""Keys as bytes, so that they group alike in a bundle, in Beam's combiner table and in a shuffle.

As in Beam's own shuffle, `1`, `1.0` and `True` are three keys, and `None` is a key.
"""

import contextlib
import datetime as dt
import functools
from decimal import Decimal
from typing import Any
from uuid import UUID

import apache_beam as beam
import numpy as np

from beam_moments.sketches.items import SIMPLE_TYPES, plain
from beam_moments.sketches.values import read_value, write_value
from beam_moments.sketches.wire import Reader

_TEXT = b"'"
_BEAM = b"?"
# Beam has no deterministic coding for most of these, and would tell np.int64(1) from 1.
_MADE_PLAIN = (np.generic, Decimal, dt.date, UUID)


@functools.cache
def _beam_coder() -> Any:
    return beam.coders.FastPrimitivesCoder().as_deterministic_coder("Approximate.PerKey")


def encode_key(key: Any) -> bytes:
    kind = type(key)
    if kind is str:
        return _TEXT + str.encode(key, "utf-8", "surrogatepass")
    if kind in SIMPLE_TYPES or key is None or kind is tuple or isinstance(key, _MADE_PLAIN):
        with contextlib.suppress(TypeError):  # A tuple may hold what only Beam can encode.
            key = plain(key)
            return write_value(key + 0.0 if type(key) is float else key)  # -0.0 becomes 0.0.
    return _BEAM + bytes(_beam_coder().encode(key))


def decode_key(encoded: bytes) -> Any:
    if encoded[:1] == _TEXT:
        return encoded[1:].decode("utf-8", "surrogatepass")
    if encoded[:1] == _BEAM:
        return _beam_coder().decode(encoded[1:])
    return read_value(Reader(encoded))
