"""Single values as text. Imports nothing heavy, because error messages pass through it."""

import math
import re
import unicodedata
from datetime import date, datetime, time, timedelta
from typing import Any

_DAYS_IN_400_YEARS = 146_097
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
# Controls, lone surrogates, line separators, and the marks that reverse the direction of text.
_UNSAFE = re.compile(
    "[\x00-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]"
)


def plain(value: Any) -> Any:
    """An item or key as JSON can hold it: itself if it can, and otherwise its usual text."""
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, tuple | list):
        return [plain(part) for part in value]
    if isinstance(value, bytes):
        return value.decode("utf-8", "backslashreplace")
    return value.isoformat() if isinstance(value, date | time) else str(value)


def printable(value: Any) -> str:
    """A value as one line that cannot steer a terminal: ESC is shown as ``\\x1b``."""
    return _UNSAFE.sub(lambda match: ascii(match[0])[1:-1], str(plain(value)))


def spreadsheet_safe(value: Any) -> str:
    """As `printable`, with a quote in front of whatever a spreadsheet would run as a formula."""
    text = printable(value)
    start = unicodedata.normalize("NFKC", text).lstrip()[:1]
    return f"'{text}" if start in ("=", "+", "-", "@") and not _NUMBER.fullmatch(text) else text


def shortened(value: Any, limit: int = 40) -> str:
    """As `printable`, with the middle left out past ``limit`` characters."""
    text = printable(value)
    half = (limit - 3) // 2
    return text if len(text) <= limit else f"{text[: limit - 3 - half]}...{text[-half:]}"


def iso_time(micros: int) -> str:
    """Microseconds since the epoch in ISO 8601, in UTC, with a fraction only if there is one."""
    # A window around the sentinel 9999-12-31 ends after the last year that `datetime` has.
    # The calendar repeats every 400 years, so count whole cycles apart.
    cycles, rest = divmod(micros, _DAYS_IN_400_YEARS * 86_400_000_000)
    moment = datetime(1970, 1, 1) + timedelta(microseconds=rest)
    text = moment.isoformat()[4:]
    return f"{moment.year + 400 * cycles:04d}{text.rstrip('0') if moment.microsecond else text}Z"


def number(value: float, decimals: int = 0) -> str:
    """A figure for people: thousands set apart, and an exponent once it is too long to read."""
    return f"{value:,.{decimals}f}" if abs(value) < 1e15 else f"{value:.4e}"


def counted(count: int, noun: str) -> str:
    """``1 row``, ``2,512 rows``."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
