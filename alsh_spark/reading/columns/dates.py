"""Dates as people write them, respelt as ISO 8601. `strptime` parses them, by a table of the usual patterns."""

import re
from contextlib import suppress
from datetime import datetime
from functools import cache, lru_cache

from alsh_spark.errors import SettingsError

ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
YEAR_LAST_DIGITS = r"^\d{3,4}(19|20)\d\d$"

_IN_ANY_ORDER = ("%Y %m %d", "%Y %b %d", "%d %b %Y", "%b %d %Y", "%b %d %y")
_DAYS = {
    "dmy": ("%d %m %Y", "%d %m %y", "%d %b %y", "%d%m%Y"),
    "mdy": ("%m %d %Y", "%m %d %y", "%d %b %y", "%m%d%Y"),
    "ymd": ("%y %m %d", "%y %b %d"),
}
_FILLERS = re.compile(r"\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*\b|\b(at|of)\b|(?<=\d)(st|nd|rd|th)\b")
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "bst": 1, "cet": 1, "cest": 2, "jst": 9}
_ZONES |= {"edt": -4, "est": -5, "cdt": -5, "cst": -6, "mdt": -6, "mst": -7, "pdt": -7, "pst": -8}
_CLOCK = re.compile(
    r"(?:t|(?<!\d))(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?(?!\d)"
    rf"\s*(?:(?P<half>[ap])\.?m\b\.?)?\s*(?:(?P<zone>{'|'.join(_ZONES)})\b)?\s*(?P<offset>[+-]\d\d(?::?\d\d)?\b)?"
)


def is_clock(text: str) -> bool:
    """Return whether a text is a time of day, with no date."""
    return bool(_CLOCK.fullmatch(text.strip().lower()))


def is_date(text: str) -> bool:
    """Return whether a text has the shape of a date, in any order."""
    return any(respelt(text, order) for order in ORDERS)


@cache
def order_of(time_format: str) -> str:
    """Return the order of day, month and year in a pattern of strptime's or of Spark's."""
    marks = ("%d", "%[mbB]", "%[yY]") if "%" in time_format else ("(?i)d", "(?i)(?<![h:m])m", "(?i)y")
    found = {part: re.search(mark, time_format) for part, mark in zip("dmy", marks, strict=True)}
    places = {part: match.start() for part, match in found.items() if match}
    if len(places) < len(marks) and "%" not in time_format:
        raise SettingsError(f"time_format must be a pattern such as dd/MM/yyyy or %d/%m/%Y, not {time_format!r}.")
    return "".join(sorted("dmy", key=lambda part: places.get(part, 0)))


def by_format(text: str, time_format: str) -> str | None:
    """Return a date in ISO's spelling. One that does not fit the pattern is still read in the pattern's order."""
    moment = _parsed(_with_all_digits(text.strip()), time_format)
    return moment.isoformat() if moment else respelt(text, order_of(time_format))


def respelt(text: str, order: str) -> str | None:
    """Return a date in ISO's spelling, or None if it is none. The `order` counts where the text leaves a choice."""
    text = _FILLERS.sub(" ", text.strip().lower())
    clock = _CLOCK.search(text)
    day, time = _day(_CLOCK.sub(" ", text, count=1), order), _time_of_day(clock) if clock else ""
    return None if day is None or time is None else day + time


@lru_cache(maxsize=2**16)
def _day(text: str, order: str) -> str | None:
    words = _with_all_digits(
        " ".join(word if word.isdigit() else word[:3] for word in re.findall(r"[0-9]+|[a-z]+", text))
    )
    if words.isdigit() and len(words) != len("20101214"):
        return None
    if order not in _DAYS:
        patterns = [" ".join("%Y" if part == "y" else f"%{part}" for part in order)]
    else:
        patterns = ["%Y%m%d"] * bool(re.fullmatch(r"(19|20)\d{6}", words)) + [*_IN_ANY_ORDER, *_DAYS[order]]
    moment = _parsed(words, *patterns)
    return moment.date().isoformat() if moment else None


def _time_of_day(clock: re.Match[str]) -> str | None:
    moment = _parsed(f"{clock['hour']} {clock['half'] or ''}m", "%H m", "%I %p")
    zone = clock["offset"] or (f"{_ZONES[clock['zone']]:+03}" if clock["zone"] else "")
    seconds = (clock["second"] or "00").replace(",", ".")
    return f"T{moment:%H}:{clock['minute']}:{seconds}{zone}" if moment else None


def _with_all_digits(text: str) -> str:
    # As a number, 01122010 has lost its first digit.
    return f"0{text}" if re.fullmatch(r"\d{7}", text) else text


def _parsed(text: str, *patterns: str) -> datetime | None:
    for pattern in patterns:
        with suppress(ValueError, re.error):
            return datetime.strptime(text, pattern)
    return None
