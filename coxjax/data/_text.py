"""Times and lengths of time written as text. Nothing is guessed: two readings are refused."""

import contextlib
import datetime
import re
from collections.abc import Iterable

import pandas as pd

DAY = 86_400.0
MONTH = 365.2425 * DAY / 12
_UNITS = {
    "Y": ("year", 12 * MONTH),
    "M": ("month", MONTH),
    "W": ("week", 7 * DAY),
    "D": ("day", DAY),
    "h": ("hour", 3600.0),
    "min": ("minute", 60.0),
    "s": ("second", 1.0),
    "ms": ("millisecond", 1e-3),
    "us": ("microsecond", 1e-6),
    "ns": ("nanosecond", 1e-9),
}
_SECONDS = (
    {symbol: length for symbol, (_, length) in _UNITS.items()}
    | {name + plural: length for name, length in _UNITS.values() for plural in ("", "s")}
    | {"d": DAY, "w": 7 * DAY, "mo": MONTH, "y": 12 * MONTH, "Q": 3 * MONTH}
    | {
        letter + end: months * MONTH
        for letter, months in (("M", 1), ("Q", 3), ("Y", 12))
        for end in "SE"
    }
)
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_OTHER_WORDS = [
    "mon",
    "tue",
    "wed",
    "thu",
    "fri",
    "sat",
    "sun",
    "am",
    "pm",
    "t",
    "z",
    "utc",
    "gmt",
    "st",
    "nd",
    "rd",
    "th",
    "of",
    "at",
]

_CLOCK = r"(?P<clock>([T ]|, ).+)?"
_YEAR_FIRST = re.compile(rf"(?P<year>\d{{4}})[-/.](?P<a>\d\d?)[-/.](?P<b>\d\d?){_CLOCK}")
_YEAR_LAST = re.compile(rf"(?P<a>\d\d?)[-/.](?P<b>\d\d?)[-/.](?P<year>\d{{4}}){_CLOCK}")
_MONTH = re.compile(r"\d{4}[-/]\d\d?|\d\d?[-/]\d{4}")
_COMPACT = re.compile(r"(1[5-9]|2[01])\d{6}(T\d{4,6}Z?)?|\d{4}-W\d\d(-\d)?")
_DURATION = re.compile(r"-?\d+\.?\d*\s*(days?|W|D|h|min|s|ms|us|ns)( \+?\d\d:\d\d:[\d.]+)?")


def seconds_in(text: str) -> float | None:
    """Return the seconds in a length such as ``"D"``, ``"10min"`` or ``"2 weeks"``, or None."""
    match = re.fullmatch(r"(\d+\.?\d*)?\s*([A-Za-z]+)", text.strip())
    if match is None or match[2] not in _SECONDS:
        return None
    return float(match[1] or 1) * _SECONDS[match[2]]


def seconds_of(frequency: object) -> float | None:
    """Return the seconds in a frequency of pandas, or None."""
    if not isinstance(frequency, pd.offsets.BaseOffset):
        return None
    return seconds_in(frequency.freqstr.partition("-")[0])


def unit_seconds(unit: str) -> float:
    """Return the length of a data set's unit in seconds."""
    if seconds := seconds_in(str(unit)):
        return seconds
    raise ValueError(
        f"unit={unit!r} is not a unit of time. Use one of {', '.join(_UNITS)}, "
        "or a multiple such as '10D'."
    )


def in_words(seconds: float) -> str:
    """Write a length of time in the largest unit of which it is a multiple: "5 minutes"."""
    for name, length in _UNITS.values():
        multiple = seconds / length
        if abs(multiple - round(multiple)) < 1e-9 * multiple and multiple < 1e6:
            return f"{round(multiple)} {name}{'s' * (round(multiple) > 1)}"
    return f"{seconds:g} seconds"


def is_day_first(items: Iterable[object], what: str) -> bool | None:
    """Say whether a column's dates put the day before the month; None if none of them shows it."""
    proofs = {}
    for item in items:
        if isinstance(item, str) and (match := _YEAR_LAST.fullmatch(item.strip())):
            first, second = int(match["a"]), int(match["b"])
            if min(first, second) <= 12 < max(first, second):
                proofs[first > 12] = item
    if len(proofs) == 2:
        raise ValueError(
            f"{what} has {proofs[True]!r}, with the day first, and {proofs[False]!r}, with the "
            "month first. Write all the dates in one way."
        )
    return next(iter(proofs), None)


def parsed(text: str, what: str, day_first: bool | None) -> pd.Timestamp | pd.Timedelta:
    """Return the datetime or the duration that `text` names."""
    if _DURATION.fullmatch(text.strip()):
        return pd.Timedelta(text.strip())
    plain = _unambiguous(text.strip(), day_first)
    if plain is None:
        raise ValueError(
            f"{what} has {text!r}, which is ambiguous or not a date. Write ISO dates such as "
            "'2020-04-03', or convert with pandas.to_datetime(..., format=...) or to_numeric."
        )
    with contextlib.suppress(ValueError):
        is_compact = _COMPACT.fullmatch(plain)
        return pd.Timestamp(datetime.datetime.fromisoformat(plain) if is_compact else plain)
    raise ValueError(f"{what} has {text!r}, which is no date. Correct it.")


def _unambiguous(text: str, day_first: bool | None) -> str | None:
    """Rewrite a date so that pandas can read it in only one way, or return None."""
    if _MONTH.fullmatch(text) or _COMPACT.fullmatch(text):
        return text
    if quarter := re.fullmatch(r"(\d{4})[- ]?Q([1-4])", text):
        return f"{quarter[1]}-{3 * int(quarter[2]) - 2:02}"
    words = re.findall("[a-z]+", text.lower())
    stems = [word[:3] for word in words]
    # "EST" names several zones, and "GMT+1" is east of Greenwich to some and west to others.
    if not set(stems) <= {*_MONTHS, *_OTHER_WORDS} or re.search("(UTC|GMT) ?[+-]", text):
        return None
    if match := _YEAR_FIRST.fullmatch(text) or _YEAR_LAST.fullmatch(text):
        month, day = int(match["a"]), int(match["b"])
        if match.re is _YEAR_LAST:
            if day_first is None and month != day and max(month, day) <= 12:
                return None
            month, day = (day, month) if day_first else (month, day)
        # pandas would swap a month above 12 with the day.
        month = month if month <= 12 else 0
        return f"{match['year']}-{month:02}-{day:02}{(match['clock'] or '').lstrip(',')}"
    has_year = re.search(r"(?<![\d+:.])\d{4}(?!\d)", text)
    return text if has_year and set(stems) & set(_MONTHS) else None
