"""Finding a column by its name."""

import re
from collections.abc import Sequence

from alsh_spark.config.options import flag
from alsh_spark.errors import InputError

# As RecBole writes them.
_TYPE_SUFFIX = re.compile(r":(token|float)(_seq)?$")


def normalized(name: str) -> str:
    """Return a column name without its letter case, spaces, punctuation and type suffix."""
    return re.sub(r"[\W_]", "", _TYPE_SUFFIX.sub("", name.casefold()))


def matching(wanted: str, present: Sequence[str]) -> list[str]:
    """Return the columns that are called `wanted`, in any letter case."""
    exact = [column for column in present if column == wanted]
    return exact or [
        column for column in present if wanted.casefold() in (low := column.casefold(), _TYPE_SUFFIX.sub("", low))
    ]


def find_name(wanted: str, present: Sequence[str], name: str, setting: str | None = None) -> str:
    """Return the one column that is called `wanted`, or raise `InputError`. `setting` is the option that names it."""
    matches = matching(wanted, present)
    if len(matches) > 1:
        raise InputError(f"{name}: {len(matches)} columns are called {wanted!r}. Rename all but one.")
    if not matches:
        raise InputError(
            f"{name}: there is no column {wanted!r}. The columns are {format_names(present)}.{naming_hint(setting)}"
        )
    return matches[0]


def naming_hint(setting: str | None) -> str:
    """Return a sentence that says which option names a column."""
    return f" Name it with {flag(setting)} ({setting} in Python)." if setting else ""


def format_names(names: Sequence[str]) -> str:
    """Return column names as they stand in a message."""
    shown = ", ".join(map(repr, names[:20]))
    return shown if len(names) <= 20 else f"{shown} and {len(names) - 20} more"
