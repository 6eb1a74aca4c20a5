"""Raw values of any type, and finding among them one that the user spelled as text."""

import math
from collections.abc import Iterable
from contextlib import suppress
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_moments_pipelines.readers.options import flag_of
from beam_moments_pipelines.readers.rows import as_text

TEXT = (pa.string(), pa.large_string(), pa.string_view())
BYTES = (pa.binary(), pa.large_binary(), pa.binary_view())


def accepts(role: str, kind: pa.DataType, has_date: bool = False) -> bool:
    """Whether a column of this type can play the role. A time of day needs a date beside it."""
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    is_moment = pa.types.is_timestamp(kind) or pa.types.is_date(kind)
    flag = flag_of(role)
    if flag not in ("time", "weight"):
        return not pa.types.is_nested(kind) and (is_moment or not pa.types.is_temporal(kind))
    if kind in (*TEXT, *BYTES, pa.null()) or _is_number(kind):
        return True
    if flag == "weight":
        return bool(pa.types.is_boolean(kind))
    return bool(is_moment or (has_date and pa.types.is_time(kind)))


def plain_values(role: str, values: pa.Array) -> pa.Array:
    """The values in the simplest type that holds them. Only times and weights are decoded."""
    is_label = flag_of(role) not in ("time", "weight")
    if pa.types.is_dictionary(values.type):
        if values.type.value_type in (pa.string_view(), pa.binary_view()):
            # As Polars writes its categories. Arrow cannot take rows from views.
            labels = plain_values("item", values.dictionary)
            values = pa.DictionaryArray.from_arrays(values.indices, labels)
        # Every batch carries the whole dictionary, so one longer than the batch saves nothing.
        if is_label and len(values.dictionary) <= len(values) and not values.dictionary.null_count:
            return values
        values = values.dictionary_decode()
    if values.type in TEXT:
        return values.cast(pa.string())
    if values.type in BYTES:
        values = values.cast(pa.binary())
        if is_label:
            return values
        # Bytes that are not text cannot be a time or a weight, and are rejected as such.
        return pc.if_else(values.is_valid(), as_text(values)[0].fill_null("?"), None)
    return values.cast(pa.float64()) if pa.types.is_floating(values.type) else values


def missing(values: pa.Array, nulls: Iterable[str]) -> pa.Array | None:
    """Which values are null or spelled as one of `nulls`, or None if none is."""
    return _among(values, nulls, values.is_null() if values.null_count else None)


def blanked(values: pa.Array, mask: pa.Array) -> pa.Array:
    """The values, with nulls where `mask` is true."""
    if values.type == pa.null():
        return values.cast(pa.string())
    return values.take(pc.if_else(mask, None, pa.array(np.arange(len(values)))))


def equal_to(values: pa.Array, texts: tuple[str, ...], nulls: Iterable[str]) -> pa.Array:
    """Which values are one of `texts`. The empty text stands for a missing value too."""
    found = _among(values, texts, missing(values, nulls) if "" in texts else None)
    return pa.repeat(False, len(values)) if found is None else found.fill_null(False)


def _among(values: pa.Array, texts: Iterable[str], mask: pa.Array | None) -> pa.Array | None:
    is_coded = pa.types.is_dictionary(values.type)
    distinct = values.dictionary if is_coded else values
    for text in set(texts):
        found = _matches(distinct, text)
        if found is not None and found.true_count:
            found = found.take(values.indices) if is_coded else found
            mask = found if mask is None else pc.or_kleene(mask, found)
    return mask


def _matches(values: pa.Array, text: str) -> pa.Array | None:
    """Which values `text` spells, or None if their type has no such value."""
    kind = values.type
    if kind in (*TEXT, *BYTES) or pa.types.is_fixed_size_binary(kind):
        return pc.equal(values, pa.scalar(text.encode(errors="replace"), _unsized(kind)))
    if pa.types.is_boolean(kind):
        return {"true": values, "false": pc.invert(values)}.get(text.lower())
    if isinstance(kind, pa.BaseExtensionType):
        return pa.array([str(value) == text for value in values.to_pylist()], pa.bool_())
    with suppress(ValueError, ArithmeticError):
        if pa.types.is_floating(kind):
            return pc.is_nan(values) if math.isnan(float(text)) else pc.equal(values, float(text))
        if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
            return pc.equal(values, pa.scalar(text).cast(kind))
        if _is_number(kind) and (number := Decimal(text)).is_finite():
            wanted = int(text) if pa.types.is_integer(kind) else number
            return pc.equal(values, pa.scalar(wanted, kind))
    return None


def _unsized(kind: pa.DataType) -> pa.DataType:
    return pa.binary() if pa.types.is_fixed_size_binary(kind) else kind


def _is_number(kind: pa.DataType) -> bool:
    checks = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal)
    return any(check(kind) for check in checks)
