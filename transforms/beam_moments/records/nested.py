"""Following paths through Arrow's structs, lists and maps, a column at a time.

A map is a list of its entries, so `labels[key=app].value` is one of them.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import numpy.typing as npt
import pyarrow as pa
import pyarrow.compute as pc

from beam_moments.records.paths import PathError, Route, select

_Places = npt.NDArray[np.int64]
_LISTS = (
    pa.ListType,
    pa.MapType,
    pa.LargeListType,
    pa.FixedSizeListType,
    pa.ListViewType,
    pa.LargeListViewType,
)


def typed_fields(fields: Iterable[pa.Field], prefix: str = "") -> Iterator[tuple[str, pa.DataType]]:
    """The path and type of every field that is not a struct, those inside lists too."""
    for field in fields:
        path, kind = prefix + field.name, field.type
        while isinstance(kind, _LISTS):
            yield path, kind
            path += "[]"
            kind = _inner(kind)
        yield from typed_fields(kind, f"{path}.") if pa.types.is_struct(kind) else [(path, kind)]


def columns_of(
    batch: pa.RecordBatch, paths: Sequence[str]
) -> tuple[list[pa.Array], _Places | None]:
    """A column for each path, and each row's row in `batch` unless that is its own number."""
    arrays, leaves = select(paths)
    scopes = [batch.to_struct_array()]
    if any(leaf.whole for leaf in leaves) and "_view" in str(scopes[0].type):
        scopes[0] = scopes[0].cast(_without_views(scopes[0].type))
    # For each scope but the last, where the present rows are in it.
    places: list[_Places] = []
    for route in arrays:
        elements, lengths = _elements(_follow(scopes[-1], route))
        parents = np.repeat(np.arange(len(lengths)), np.maximum(lengths, 1))
        if not lengths.all():
            is_real = lengths[parents] > 0
            elements = elements.take(pa.array(is_real.cumsum() - 1, mask=~is_real))
        places = [*(outer[parents] for outer in places), parents]
        scopes.append(elements)
    columns = []
    for depth, route, whole in leaves:
        if whole and (values := _lookup(scopes[0], whole)) is not None:
            depth = 0
        else:
            values = _follow(scopes[depth], route)
        columns.append(values.take(places[depth]) if depth < len(places) else values)
    return columns, places[0] if places else None


def _without_views(kind: pa.DataType) -> pa.DataType:
    """Polars writes text as views, from which Arrow cannot take rows."""
    if pa.types.is_struct(kind):
        return pa.struct([field.with_type(_without_views(field.type)) for field in kind])
    if pa.types.is_dictionary(kind):
        return pa.dictionary(kind.index_type, _without_views(kind.value_type))
    if isinstance(kind, _LISTS) and "_view" in str(inner := _inner(kind)):
        return pa.large_list(_without_views(inner))
    return {"string_view": pa.large_string(), "binary_view": pa.large_binary()}.get(str(kind), kind)


def _follow(values: pa.Array, route: Route) -> pa.Array:
    for name, key, wanted in route:
        if name:
            found = _lookup(values, name)
            values = pa.nulls(len(values)) if found is None else found
        if key and values.type != pa.null():
            values = _pick(values, key, wanted)
    return values


def _lookup(values: pa.Array, name: str) -> pa.Array | None:
    for place, field in enumerate(values.type if pa.types.is_struct(values.type) else ()):
        if field.name == name:
            return pc.struct_field(values, [place])
        if name.startswith(f"{field.name}."):
            found = _lookup(pc.struct_field(values, [place]), name[len(field.name) + 1 :])
            if found is not None:
                return found
    return None


def _pick(lists: pa.Array, key: str, wanted: str) -> pa.Array:
    elements, lengths = _elements(lists)
    if (keys := _lookup(elements, key)) is None or pa.types.is_nested(keys.type):
        raise PathError(f"the elements have no single value {key!r} to pick one by")
    fitting = pc.indices_nonzero(pc.equal(keys.cast(pa.string()), wanted)).to_numpy()
    owners = np.searchsorted(lengths.cumsum(), fitting.astype(np.int64), "right")
    owners, firsts = np.unique(owners, return_index=True)
    chosen = np.full(len(lists), -1)
    chosen[owners] = fitting[firsts]
    return elements.take(pa.array(chosen, mask=chosen < 0))


def _elements(lists: pa.Array) -> tuple[pa.Array, _Places]:
    """All the elements, and how many each list has. Any other value is a list of itself alone."""
    if pa.types.is_map(lists.type):
        lists = lists.cast(pa.list_(_inner(lists.type)))
    if not isinstance(lists.type, _LISTS):
        return lists, np.ones(len(lists), np.int64)
    return lists.flatten(), pc.list_value_length(lists).fill_null(0).to_numpy().astype(np.int64)


def _inner(kind: pa.DataType) -> pa.DataType:
    is_map = pa.types.is_map(kind)
    return pa.struct([kind.key_field, kind.item_field]) if is_map else kind.value_type
