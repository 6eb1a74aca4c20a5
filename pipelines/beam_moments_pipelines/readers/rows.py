"""What every format's parser hands on: raw columns, and the rows it could not read."""

import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import numpy.typing as npt
import pyarrow as pa

from beam_moments.records.paths import PathError, select, with_picks, without_picks
from beam_moments_pipelines.errors import UsageError
from beam_moments_pipelines.readers.options import flag_of

# A position (of a row in an array, or of a line in a block) and what is wrong there.
Fault = tuple[int, str]

NOT_UTF8 = "the text is not valid UTF-8; pass --encoding, such as --encoding windows-1252"
# Stands for the first column, where only the number of rows matters.
ANY_COLUMN = ""


class Fatal(str):
    """A fault that puts the other rows in doubt too, so that reading a file stops at it."""


class Reject(NamedTuple):
    """A row that could not be read. `line` counts from 1; in Parquet and Avro it counts rows."""

    file: str
    line: int
    reason: str
    text: str


class Rows(NamedTuple):
    """Values by role, as the input has them, and the line of its block that each row starts on."""

    columns: dict[str, pa.Array]
    lines: Sequence[int] | npt.NDArray[np.int64] | None


@dataclass
class Parsed:
    """One block's rows, grouped by their types. `spans` has the rows that take several lines."""

    rows: list[Rows] = field(default_factory=list)
    faults: list[Fault] = field(default_factory=list)
    spans: dict[int, int] = field(default_factory=dict)

    def add_text(self, columns: dict[str, pa.Array], lines: Sequence[int]) -> None:
        """Adds rows of binary values as text. Those that are not UTF-8 become faults."""
        decoded = {role: as_text(values) for role, values in columns.items()}
        columns = {role: text for role, (text, _) in decoded.items()}
        if invalid := {row for _, rows in decoded.values() for row in rows}:
            self.faults += [(lines[row], NOT_UTF8) for row in invalid]
            valid = [row for row in range(len(lines)) if row not in invalid]
            taken = pa.array(valid, pa.int64())
            columns = {role: text.take(taken) for role, text in columns.items()}
            lines = [lines[row] for row in valid]
        self.rows.append(Rows(columns, lines))


def with_constants(
    columns: dict[str, pa.Array], constants: dict[str, str | None]
) -> dict[str, pa.Array]:
    """The columns, and others that have one value in every row."""
    count = len(next(iter(columns.values())))
    return columns | {
        role: pa.repeat(pa.scalar(value, pa.string()), count) for role, value in constants.items()
    }


def as_text(values: pa.Array) -> tuple[pa.Array, list[int]]:
    """A binary array as text, and the positions, now null, that were not UTF-8."""
    try:
        return values.cast(pa.string()), []
    except pa.ArrowInvalid:
        texts, invalid = [], []
        for position, value in enumerate(values.to_pylist()):
            try:
                texts.append(None if value is None else value.decode())
            except UnicodeDecodeError:
                texts.append(None)
                invalid.append(position)
        return pa.array(texts, pa.string()), invalid


def shown(value: object, limit: int = 60) -> str:
    """A value for a message: quoted, short, and free of control characters."""
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    return repr(text[:limit] + "..." * (len(text) > limit))


def folded(name: str) -> str:
    """A column's name without the case, padding and Unicode form that people do not mean."""
    return unicodedata.normalize("NFKC", name).strip().casefold()


def find_column(role: str, wanted: str, names: Sequence[str]) -> int | None:
    """Where `wanted` is among `names`: as typed if it is there, otherwise in any case."""
    if wanted == ANY_COLUMN and role == "row":
        return 0 if names else None
    found = [i for i, name in enumerate(names) if name.strip() == wanted.strip()]
    found = found or [i for i, name in enumerate(names) if folded(name) == folded(wanted)]
    if len(found) > 1:
        places = " and ".join(str(i + 1) for i in found)
        raise UsageError(f"--{flag_of(role)} {wanted!r} fits columns {places}; rename all but one")
    return found[0] if found else None


def find_path(role: str, wanted: str, names: Sequence[str]) -> str | None:
    """`wanted` as `names` spell it. They have `[]` where it may pick an element."""
    if (place := find_column(role, wanted, names)) is not None:
        return names[place]
    place = find_column(role, without_picks(wanted), names)
    return None if place is None else with_picks(names[place], wanted)


def check_paths(paths: Iterable[str]) -> None:
    """Raises `UsageError` unless the paths can be columns of the same rows."""
    try:
        select(list(paths))
    except PathError as error:
        raise UsageError(str(error)) from None


def no_such_column(role: str, wanted: str | None, names: Iterable[str]) -> UsageError:
    """The error for a column that is absent or was not named, with the ones there are."""
    names = filter(None, map(str.strip, names))
    listed = [name if name.isprintable() and len(name) < 60 else shown(name) for name in names]
    if len(listed) > 100:
        listed[100:] = [f"and {len(listed) - 100} more"]
    flag = f"--{flag_of(role)}"
    cause = f"no column {wanted!r} for {flag}" if wanted is not None else f"{flag} is required"
    return UsageError(f"{cause}; the columns are {', '.join(listed)}")


def locate_columns(wanted: dict[str, str], names: Sequence[str]) -> dict[str, int]:
    """Each role's place among `names`."""
    if not wanted:
        raise no_such_column("item", None, names)
    places = {}
    for role, name in wanted.items():
        if (place := find_column(role, name, names)) is None:
            raise no_such_column(role, name, names)
        places[role] = place
    return places
