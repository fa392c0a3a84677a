"""The options of the gates, and the stable name of each finding. Config files list those, so none may be renamed."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, get_args

from alsh_spark.config.options import Options, option
from alsh_spark.config.suggestions import suggestion
from alsh_spark.errors import SettingsError

WarningName = Literal[
    "ambiguous-column",
    "ambiguous-id",
    "collapsed-vectors",
    "count-changed",
    "coverage-fell",
    "empty-input",
    "empty-lists",
    "group-looks-like-list",
    "leaked-pairs",
    "lists-replaced",
    "low-recall",
    "missing-details",
    "mixed-training-runs",
    "model-columns",
    "over-max-shrink",
    "report-not-written",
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
"""The ways in which a run can be unlike the job's earlier nights."""

NAMES: tuple[str, ...] = (*get_args(WarningName), *get_args(UnusualName))

# No run has these findings, but a stored config file may still waive them.
_RETIRED_NAMES = ("ambiguous-vectors", "group-spellings", "rounding")


@dataclass(frozen=True)
class Gates(Options):
    """What stops a run, and what is let through. The defaults stop any run whose result may be wrong."""

    min_recall: float | None = option(
        None,
        "Stop, with exit code 5, unless recall against exact search is measured to be this or more. "
        "If unset, a run stops if it is clearly below `recall`",
        within=(0, 1),
    )
    max_shrink: float | None = option(
        None,
        "Stop, with exit code 6, if a count fell by more than this share since the last result. 0.2 if unset",
        within=(0, 1),
    )
    strict: bool = option(False, "Also stop at notes, with exit code 7")
    stop_if_unusual: bool = option(
        False, "Also stop at notes on how the run is unlike earlier nights, with exit code 8"
    )
    ignore_warnings: tuple[str, ...] = option((), "The names of findings that are to stop nothing, with commas between")

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in self.ignore_warnings:
            if name not in (*NAMES, *_RETIRED_NAMES):
                hint = suggestion(name, NAMES) or f" The names are {', '.join(NAMES)}."
                raise SettingsError(f"ignore_warnings: no warning is named {name!r}.{hint}")


CALL_GATES = ("min_recall", "strict", "ignore_warnings")
"""The gates of a function that returns lists. It replaces no earlier result, so it has none to compare with."""


def split_gates(keywords: Mapping[str, Any]) -> tuple[Gates, dict[str, Any]]:
    """Return the gates among a function's keywords, and the other keywords."""
    gates = Gates.of({name: keywords[name] for name in CALL_GATES if name in keywords})
    return gates, {name: value for name, value in keywords.items() if name not in CALL_GATES}
