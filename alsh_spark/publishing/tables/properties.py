"""What a table's properties keep for the next run, in place of a report: the number of items, and the history."""

import itertools
import textwrap

from alsh_spark.history.nights import Night, packed, unpacked

CATALOGUE = "alsh.catalogue"
_HISTORY = "alsh.history."
# Some metastores hold no more than 4,000 characters in a value.
_LONGEST_VALUE = 3900


def history_properties(nights: list[Night]) -> dict[str, str]:
    """Return the properties that hold a history. Any further piece of an older, longer one does no harm."""
    return {f"{_HISTORY}{place}": piece for place, piece in enumerate(textwrap.wrap(packed(nights), _LONGEST_VALUE))}


def nights_in_properties(properties: dict[str, str]) -> list[Night]:
    """Return the history that `history_properties` stored."""
    pieces = (properties.get(f"{_HISTORY}{place}", "") for place in itertools.count())
    return unpacked("".join(itertools.takewhile(bool, pieces)))


def is_ours(name: str) -> bool:
    """Return whether a property is one of those above."""
    return name == CATALOGUE or name.startswith(_HISTORY)
