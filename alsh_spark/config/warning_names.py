"""The stable name of each warning. Jobs list these under `ignore_warnings`, so none may be renamed or removed."""

from collections.abc import Iterable
from typing import Literal, get_args

from alsh_spark.config.suggestions import suggestion
from alsh_spark.errors import SettingsError

WarningName = Literal[
    "ambiguous-column",
    "ambiguous-id",
    "ambiguous-vectors",
    "collapsed-vectors",
    "count-changed",
    "coverage-fell",
    "empty-input",
    "empty-lists",
    "group-looks-like-list",
    "group-spellings",
    "leaked-pairs",
    "lists-replaced",
    "missing-details",
    "mixed-training-runs",
    "model-columns",
    "report-not-written",
    "rounding",
    "rows-set-aside",
    "stale-index",
    "swapped-sides",
    "tight-cap",
    "uneven-split",
    "unmatched-ids",
    "unreadable-last-result",
    "unused-column",
    "unused-details",
    "useless-quota",
]

UnusualName = Literal[
    "unusual-count", "unusual-matches", "unusual-users", "unusual-lists", "unusual-fit", "repeated-input"
]
"""The kinds of finding that `stop_if_unusual` acts on."""

NAMES: tuple[str, ...] = (*get_args(WarningName), *get_args(UnusualName))


def require_warning_names(names: Iterable[str]) -> None:
    """Raise `SettingsError` for the first name that no warning has."""
    for name in names:
        if name not in NAMES:
            hint = suggestion(name, NAMES) or f" The names are {', '.join(NAMES)}."
            raise SettingsError(f"ignore_warnings: no warning is named {name!r}.{hint}")
