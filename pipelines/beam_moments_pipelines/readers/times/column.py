"""A column of times, of any type or spelling, as microseconds since the epoch in UTC.

ISO 8601 and epoch numbers are read as columns. Anything else is parsed once per distinct value.
"""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, time, timedelta, tzinfo
from decimal import Decimal

import numpy as np
import numpy.typing as npt
import pyarrow as pa
import pyarrow.compute as pc

from beam_moments.records.iso_times import cast_iso, cast_usual
from beam_moments_pipelines.readers.options import EPOCH_UNITS
from beam_moments_pipelines.readers.rows import Fatal, Fault, shown
from beam_moments_pipelines.readers.times.text import (
    has_time_of_day,
    parse_ordered,
    parse_plain,
    parse_yearless,
)

NUMBER = r"^-?[0-9]{1,19}(\.[0-9]{1,18})?$"
_ISO = r"^\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:[0-5]\d(\.\d{1,9})?)?"
_ISO_FORMS = (_ISO + r"(Z|[+-]\d\d:?\d\d)$", _ISO + "$")
_TIME_OF_DAY = r"^\d\d?:\d\d"
_Micros = npt.NDArray[np.int64]
_EPOCH = datetime(1970, 1, 1)
_MICROSECOND = timedelta(microseconds=1)
_NONE = timedelta()
_DAY = 86_400 * 10**6
# The years that `datetime` holds, less a day at each end to leave room for any zone.
_FIRST = (datetime(1, 1, 2) - _EPOCH) // _MICROSECOND
_LAST = (datetime(9999, 12, 31) - _EPOCH) // _MICROSECOND
_EXCEL_EPOCH_DAYS = 25_569


def epoch_unit(number: float) -> str:
    """The unit in which a number falls between 1973 and 5138, or seconds if it is smaller."""
    fitting = (name for name, unit in EPOCH_UNITS.items() if abs(number) < 1e11 * unit)
    return next(fitting, "epoch-ns")


def joined(parts: list[pa.Array]) -> pa.Array:
    """Columns that make up a time, as one text. Of two, a time of day goes last."""
    first, *rest = (pc.utf8_trim_whitespace(part.cast(pa.string())) for part in parts)
    if len(rest) == 1:
        swap = pc.match_substring_regex(first, _TIME_OF_DAY)
        first, rest = pc.if_else(swap, rest[0], first), [pc.if_else(swap, first, rest[0])]
    # Spreadsheets and data frames give a date a time of midnight.
    first = pc.replace_substring_regex(first, r"[ T]00:00(:00(\.0+)?)?$", "")
    return pc.binary_join_element_wise(first, *rest, " ")


@dataclass(frozen=True)
class Clock:
    """How to read times: `format` is what the user said, `order` and `unit` what was detected.

    Times without a year are in the year up to `latest`, or else up to the time of reading.
    """

    zone: tzinfo = UTC
    format: str | None = None
    order: str | None = None
    unit: str | None = None
    latest: datetime | None = None

    def read(self, values: pa.Array) -> tuple[_Micros, list[Fault]]:
        """The times of an array without nulls, and the rows that have none."""
        kind = values.type
        has_pattern = self.format and "%" in self.format
        stamps = None if has_pattern else cast_usual(values)
        is_long_text = stamps is None and pa.types.is_string(kind) and len(values) > 1000
        if is_long_text and len(values[:64].unique()) <= 16:
            # A busy log has the same second in many rows running.
            runs = pc.run_end_encode(values)
            if 2 * len(runs.values) < len(values) and not (read := self.read(runs.values))[1]:
                return read[0].repeat(np.diff(runs.run_ends.to_numpy(), prepend=0)), []
        if stamps is not None:
            micros, sure = self._read_stamps(stamps)
        elif pa.types.is_timestamp(kind) or pa.types.is_date(kind):
            micros, sure = self._read_stamps(values)
        elif has_pattern:
            micros, sure = _unread(values)
        elif pa.types.is_string(kind):
            micros, sure = self._read_text(values)
        elif pa.types.is_integer(kind) or pa.types.is_floating(kind):
            micros, sure = self._read_numbers(values.to_numpy())
        else:
            micros, sure = _unread(values)
        if len(micros) and not _FIRST <= micros.min() <= micros.max() < _LAST:
            sure &= (micros >= _FIRST) & (micros < _LAST)
        if sure.all():
            return micros, []
        rows = np.flatnonzero(~sure)
        distinct = values.take(rows).cast(pa.string()).dictionary_encode()
        results = [self._read_one(text, kind) for text in distinct.dictionary.to_pylist()]
        indices = distinct.indices.to_numpy()
        micros = micros.copy()
        micros[rows] = np.array([0 if isinstance(r, str) else r for r in results])[indices]
        failed = np.array([isinstance(result, str) for result in results])[indices]
        reasons = (results[index] for index in indices[failed])
        return micros, [
            (row, reason)
            for row, reason in zip(rows[failed].tolist(), reasons, strict=True)
            if isinstance(reason, str)
        ]

    # Each vectorised reader returns its times and which of them are sure. `_read_one` has the
    # last word on the rest, and is the only one to give reasons.

    def _read_stamps(self, values: pa.Array) -> tuple[_Micros, npt.NDArray[np.bool_]]:
        if pa.types.is_date(values.type):
            values = values.cast(pa.timestamp("ms"))
        unit = EPOCH_UNITS[f"epoch-{values.type.unit}"]
        micros, sure = _scale(values.view(pa.int64()).to_numpy(), unit)
        return (micros, sure) if values.type.tz else self._from_local(micros, sure)

    def _read_text(self, values: pa.Array) -> tuple[_Micros, npt.NDArray[np.bool_]]:
        if (stamps := _cast_iso(values)) is not None:
            return self._read_stamps(stamps)
        for form in _ISO_FORMS:
            # One odd value should not send the others down the slow path.
            fits = pc.match_substring_regex(values, form)
            if 2 * fits.true_count > len(values) and (stamps := _cast_iso(values.filter(fits))):
                micros, sure = _unread(values)
                rows = fits.to_numpy(zero_copy_only=False)
                micros[rows], sure[rows] = self._read_stamps(stamps)
                return micros, sure
        if len(values) and re.match(NUMBER, values[0].as_py()):
            numeric = pc.match_substring_regex(values, NUMBER)
            numbers = pc.if_else(numeric, values, "0")
            fractional = pc.any(pc.match_substring(numbers, ".")).as_py()
            with suppress(pa.ArrowInvalid):
                numbers = numbers.cast(pa.float64() if fractional else pa.int64())
                micros, sure = self._read_numbers(numbers.to_numpy())
                if fractional:
                    # A float holds a time to the microsecond, but more digits might round up.
                    numeric = pc.and_(numeric, pc.less_equal(pc.binary_length(values), 17))
                return micros, sure & numeric.to_numpy(zero_copy_only=False)
        return _unread(values)

    def _read_numbers(
        self, numbers: npt.NDArray[np.int64 | np.float64]
    ) -> tuple[_Micros, npt.NDArray[np.bool_]]:
        if self.format == "excel" or not len(numbers):
            return _unread(numbers)
        given = self.format if self.format in EPOCH_UNITS else None
        unit = EPOCH_UNITS[given or self.unit or epoch_unit(float(numbers[0]))]
        if numbers.dtype.kind in "iu" and int(numbers.max()) < 2**63:
            micros, sure = _scale(numbers.astype(np.int64, copy=False), unit)
        else:
            sure = np.abs(numbers) < (4e9 * unit if unit <= 10**6 else 0)
            floats = np.where(sure, numbers, 0).astype(float)
            # Rounding undoes the error of a decimal held in binary, but must not pass the value.
            nearest = np.rint(floats * (10**6 / unit))
            micros = nearest.astype(np.int64) - (nearest / (10**6 / unit) > floats)
        if not given:
            # Only from 1973 on is the unit plain from the size, except for seconds.
            size = np.abs(micros)
            sure &= (size < 10**17) & (size >= (10**14 if unit > 1 else 0))
        return micros, sure

    def _from_local(
        self, micros: _Micros, sure: npt.NDArray[np.bool_]
    ) -> tuple[_Micros, npt.NDArray[np.bool_]]:
        if (fixed := self.zone.utcoffset(None)) is not None:
            return (micros - fixed // _MICROSECOND if fixed else micros), sure
        sure &= (micros >= _FIRST) & (micros < _LAST)
        hour = _DAY // 24
        hours = pa.array(np.where(sure, micros, 0) // hour).dictionary_encode()
        offsets, steady = [], []
        for number in hours.dictionary.to_pylist():
            start = (_EPOCH + timedelta(hours=number)).replace(tzinfo=self.zone)
            ends = (start, start + timedelta(hours=1) - _MICROSECOND)
            found = {end.replace(fold=fold).utcoffset() for end in ends for fold in (0, 1)}
            steady.append(len(found) == 1)
            offsets.append((found.pop() or timedelta()) // _MICROSECOND)
        indices = hours.indices.to_numpy()
        return micros - np.array(offsets, np.int64)[indices], sure & np.array(steady, bool)[indices]

    def _read_one(self, text: str, kind: pa.DataType) -> int | str:
        """A value's microseconds, or the reason why it has none."""
        text = text.strip()
        try:
            if pa.types.is_temporal(kind):
                micros = self._from_datetime(
                    parse_plain(text) or datetime.max, pa.types.is_date(kind)
                )
            elif self.format and "%" in self.format:
                if pa.types.is_integer(kind):
                    # As a number, 090314 has lost its first digit.
                    text = text.zfill(len(f"{_EPOCH:{self.format}}"))
                micros = self._from_pattern(text, self.format)
            elif re.match(NUMBER, text) or (pa.types.is_floating(kind) and text[-1].isdigit()):
                micros = self._from_number(Decimal(text))
            else:
                micros = self._from_words(text)
            if not _FIRST <= micros < _LAST:
                raise OverflowError
        except OverflowError:
            return f"the time {shown(text)} is not within 0001-01-02 to 9999-12-30"
        except ValueError as error:
            (reason,) = error.args
            reason_type: type[str] = type(reason)
            return reason_type(f"the time {shown(text)} {reason}")
        return micros

    def _from_pattern(self, text: str, pattern: str) -> int:
        try:
            moment = datetime.strptime(text, pattern)
        except ValueError:
            raise ValueError(f"does not fit --time-format {pattern!r}") from None
        return self._from_datetime(moment, not re.search("%[HIcX]", pattern))

    def _from_number(self, number: Decimal) -> int:
        if self.format == "excel":
            # Spreadsheets keep times to the millisecond.
            millis = round((number - _EXCEL_EPOCH_DAYS) * _DAY / 1000)
            return self._from_datetime(_EPOCH + timedelta(milliseconds=millis), True)
        name = self.format if self.format in EPOCH_UNITS else None
        if name is None:
            own = epoch_unit(float(number))
            name = self.unit or own
            if name != own and abs(number) >= 10**9:
                raise ValueError(
                    f"looks like {own} where the others are {name}; if all are, "
                    f"pass --time-format {name}"
                )
        return (number.scaleb(6) / EPOCH_UNITS[name]).__floor__()

    def _from_words(self, text: str) -> int:
        if text.startswith("[") and text.endswith("]"):
            # As in an access log.
            text = text[1:-1]
        if moment := parse_plain(text) or parse_yearless(text, self.latest or datetime.now(UTC)):
            return self._from_datetime(moment, _is_date(moment, text))
        readings = parse_ordered(text)
        order = self.format or self.order
        if order in readings:
            return self._from_datetime(readings[order], _is_date(readings[order], text))
        if re.match(_TIME_OF_DAY, text):
            raise ValueError("has no date; name the date's column in a second --time")
        if not readings:
            raise ValueError("is not valid or not in a known form; --time-format can name one")
        if self.format:
            raise ValueError(f"does not fit --time-format {self.format}")
        if order is None:
            raise ValueError("needs --time-format day-first or --time-format month-first")
        raise ValueError(
            Fatal(
                f"is {' or '.join(readings)} where others are {order}; "
                "pass --time-format with the right order, and the rest are rejected"
            )
        )

    def _from_datetime(self, moment: datetime, is_date: bool) -> int:
        if moment.tzinfo is None:
            moment = moment.replace(tzinfo=self.zone)
            change = (moment.replace(fold=1).utcoffset() or _NONE) - (moment.utcoffset() or _NONE)
            # A date is its day's first instant. No clock showed a midnight that was skipped, so
            # that is a date too, as data frames write them. Samoa once skipped a whole day.
            starts_day = moment.time() == time() and (is_date or change > _NONE) and change.days < 1
            if change and not starts_day:
                raise ValueError(
                    f"is skipped or repeated when the clocks change in {self.zone}; "
                    "give the times an offset, or pass one as --timezone"
                )
        return (moment - _EPOCH.replace(tzinfo=UTC)) // _MICROSECOND


def _is_date(moment: datetime, text: str) -> bool:
    return moment.time() == time() and not has_time_of_day(text)


def _cast_iso(texts: pa.Array) -> pa.Array | None:
    stamps = cast_iso(texts)
    return cast_iso(texts, "ns") if stamps is None else stamps


def _unread(values: pa.Array) -> tuple[_Micros, npt.NDArray[np.bool_]]:
    return np.zeros(len(values), np.int64), np.zeros(len(values), bool)


def _scale(counts: _Micros, per_second: int) -> tuple[_Micros, npt.NDArray[np.bool_]]:
    if per_second >= 10**6:
        step = per_second // 10**6
        return counts if step == 1 else counts // step, np.ones(len(counts), bool)
    factor = 10**6 // per_second
    return counts * factor, (counts > -(2**62) // factor) & (counts < 2**62 // factor)
