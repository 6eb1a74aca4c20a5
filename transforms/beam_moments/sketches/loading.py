"""From stored bytes to a sketch of the right kind."""

import functools

from beam_moments.sketches import wire
from beam_moments.sketches.ams_sample import AmsSample
from beam_moments.sketches.cvm import Cvm
from beam_moments.sketches.entropy import Entropy
from beam_moments.sketches.frequency_sum import FrequencySum
from beam_moments.sketches.gaussian_projection import GaussianProjection
from beam_moments.sketches.heavy_hitters import HeavyHitters
from beam_moments.sketches.min_hash import MinHash
from beam_moments.sketches.moments import Moments
from beam_moments.sketches.reservoir import Reservoir
from beam_moments.sketches.sketch import Estimator, Sketch
from beam_moments.sketches.tug_of_war import TugOfWar
from beam_moments.sketches.ultraloglog import DistinctCount
from beam_moments.sketches.values import read_value

_ESTIMATORS: list[type[Estimator]] = [
    DistinctCount,
    TugOfWar,
    AmsSample,
    Moments,
    MinHash,
    Cvm,
    GaussianProjection,
    FrequencySum,
    Entropy,
    HeavyHitters,
    Reservoir,
]
_KINDS = {estimator.KIND: estimator for estimator in _ESTIMATORS}


def load_sketch(data: bytes) -> Sketch:
    """Reads a sketch that `SketchFn` or `to_bytes` wrote. It never runs pickle.

    Raises `SketchFormatError` for bytes that are truncated, altered, foreign or of a newer format.

    >>> import beam_moments as bm
    >>> stored = bm.SketchFn(bm.DistinctCountFn()).apply(["ann", "bob", "ann"])
    >>> bm.load_sketch(stored).update(["cy"]).estimate().value
    3
    """
    if type(data) is not bytes:
        if not isinstance(data, bytes | bytearray | memoryview):
            raise TypeError(f"a stored sketch is bytes, not {type(data).__name__}")
        data = bytes(data)
    header, reader = wire.unseal(data)
    sketch = estimator_of(header).new_sketch()
    sketch.read_payload(reader)
    reader.finish()
    return sketch


@functools.lru_cache(maxsize=256)
def estimator_of(header: bytes) -> Estimator:
    """The estimator that a stored header describes."""
    kind = _KINDS.get(header[5])
    if kind is None:
        raise wire.SketchFormatError(
            f"the sketch is of kind {header[5]}, which this release does not know: "
            "upgrade beam-moments"
        )
    reader = wire.Reader(header, wire.PARAMETERS_START)
    parameters = []
    while reader.remaining:
        parameters.append(read_value(reader))
    try:
        estimator = kind(*parameters)
    except (TypeError, ValueError, ArithmeticError) as error:
        raise wire.damaged(f"its parameters are invalid ({error})") from None
    if estimator.header != header:
        raise wire.damaged("its parameters are not in their canonical form")
    return estimator
