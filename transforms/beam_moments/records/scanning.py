"""Searching all through a text, as for its line breaks."""

import numpy as np
import numpy.typing as npt

from beam_moments.sketches.kernel import compiled


@compiled
def count_byte(data: bytes, byte: int) -> int:
    return int(np.count_nonzero(np.frombuffer(data, np.uint8) == byte))


@compiled
def find_byte(data: bytes, byte: int) -> npt.NDArray[np.intp]:
    return np.flatnonzero(np.frombuffer(data, np.uint8) == byte)


@compiled
def contains(data: bytes, text: bytes) -> bool:
    return text in data
