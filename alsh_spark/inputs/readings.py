"""How each input was read: its format, and which columns played which role. The log and the report both say so."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

Readings = dict[str, dict[str, Any]]

_MOST_NAMES = 6
_readings: ContextVar[Readings | None] = ContextVar("readings", default=None)


@contextmanager
def collecting_readings() -> Iterator[Readings]:
    """Provide the mapping, from each input's name to its facts, that `record_reading` fills while the block runs."""
    readings: Readings = {}
    token = _readings.set(readings)
    try:
        yield readings
    finally:
        _readings.reset(token)


def record_reading(name: str, **facts: Any) -> None:
    """Note facts about an input. The first to note a fact wins, since it is nearest to the user's own names."""
    if (readings := _readings.get()) is not None:
        known = readings.setdefault(name, {})
        known |= {fact: value for fact, value in facts.items() if fact not in known}


def input_holding(column: str, name: str) -> str:
    """Return the input that a column of the users or the items came from, which may be their details."""
    details = f"{name.removesuffix('s')}_details"
    joined = (_readings.get() or {}).get(details, {}).get("columns", ())
    return details if column.casefold() in map(str.casefold, joined) else name


def shortened(names: Sequence[str]) -> list[str]:
    """Return column names, with "..." for the middle of a long run."""
    return list(names) if len(names) <= _MOST_NAMES else [*names[:2], "...", names[-1]]


def reading_lines(readings: Readings) -> list[str]:
    """Return one line for each input."""
    lines = []
    for name, facts in readings.items():
        parts = [
            f"{fact.replace('_', ' ')}: {', '.join(value) if isinstance(value, list) else value}"
            for fact, value in facts.items()
            if fact != "format" and value
        ]
        lines.append("; ".join([f"{name} read as {facts.get('format', 'a DataFrame')}", *parts]))
    return lines
