"""How each input was read, in words for the log and for the report's page."""

from collections.abc import Sequence

from alsh_spark.journal import Readings

_MOST_NAMES = 6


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
