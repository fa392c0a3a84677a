"""Dates as people write them, respelt as ISO 8601."""

import calendar
import re
from contextlib import suppress
from datetime import datetime
from functools import cache

from alsh_spark.errors import SettingsError

ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_WEEKDAY = re.compile(r"\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*\b|\b(at|of)\b|(?<=\d)(st|nd|rd|th)\b")
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "bst": 1, "cet": 1, "cest": 2, "jst": 9}
_ZONES |= {"edt": -4, "est": -5, "cdt": -5, "cst": -6, "mdt": -6, "mst": -7, "pdt": -7, "pst": -8}
_CLOCK = re.compile(
    r"(?:t|(?<!\d))(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?(?!\d)"
    rf"\s*(?:(?P<half>[ap])\.?m\b\.?)?\s*(?:(?P<zone>{'|'.join(_ZONES)})\b)?\s*(?P<offset>[+-]\d\d(?::?\d\d)?\b)?"
)
YEAR_LAST_DIGITS = re.compile(r"(\d{1,2})(\d\d)((?:19|20)\d\d)")
_YEAR_FIRST_DIGITS = re.compile(r"((?:19|20)\d\d)([01]\d)([0-3]\d)")
# As in POSIX, 69 is 1969 and 68 is 2068.
_FIRST_SHORT_YEAR = 69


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
    text = text.strip()
    if "%" in time_format:
        with suppress(ValueError, re.error):
            # As a number, 01122010 has lost its first digit.
            return datetime.strptime(text.zfill(8) if re.fullmatch(r"\d{7}", text) else text, time_format).isoformat()
    return respelt(text, order_of(time_format))


def respelt(text: str, order: str) -> str | None:
    """Return a date in ISO's spelling, or None if it is none. The `order` counts where the text leaves a choice."""
    text = _WEEKDAY.sub(" ", text.strip().lower())
    clock = _CLOCK.search(text)
    if clock:
        text = f"{text[: clock.start()]} {text[clock.end() :]}"
    day, time = _day(text.strip(), order), _time_of_day(clock) if clock else ""
    return None if day is None or time is None else day + time


def _day(text: str, order: str) -> str | None:
    digits = _YEAR_FIRST_DIGITS.fullmatch(text) or YEAR_LAST_DIGITS.fullmatch(text)
    words = list(digits.groups()) if digits else re.findall(r"[0-9]+|[a-z]+", text)
    if len(words) != len(order):
        return None
    if len(words[0]) == 4 and words[0].isdigit() and order[0] != "y":
        order = "ymd"
    if named := [word for word in words if not word.isdigit()]:
        if len(named) > 1 or named[0][:3] not in MONTHS:
            return None
        order = order.replace("m", "") if words[0].isdigit() else "dy"
        parts = dict(zip(order, filter(str.isdigit, words), strict=True)) | {"m": str(MONTHS.index(named[0][:3]) + 1)}
    else:
        parts = dict(zip(order, words, strict=True))
    if len(parts["y"]) not in (2, 4) or max(len(parts["m"]), len(parts["d"])) > 2:
        return None
    year, month, day = (int(parts[part]) for part in "ymd")
    if len(parts["y"]) == 2:
        year += 1900 if year >= _FIRST_SHORT_YEAR else 2000
    is_real = year > 0 and 1 <= month <= 12 and 1 <= day <= calendar.monthrange(year, month)[1]
    return f"{year:04}-{month:02}-{day:02}" if is_real else None


def _time_of_day(clock: re.Match[str]) -> str | None:
    hour = int(clock["hour"])
    if clock["half"]:
        if hour > 12:
            return None
        hour = hour % 12 + 12 * (clock["half"] == "p")
    zone = clock["offset"] or (f"{_ZONES[clock['zone']]:+03}" if clock["zone"] else "")
    return f"T{hour:02}:{clock['minute']}:{(clock['second'] or '00').replace(',', '.')}{zone}"
