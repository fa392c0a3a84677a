"""The gate on sizes, which every kind of result passes: it must not be far smaller than the one that it replaces."""

from alsh_spark.journal import Journal
from alsh_spark.report_keys import Report

_USUAL_MAX_SHRINK = 0.2
_LARGE_GROWTH = 2
# A small result may lose this many rows, though they are a large share of it.
_FEW_ROWS = 2


def check_size(
    journal: Journal, name: str, before: int | None, now: int | None, scale: float = 1, per_row: int = 1
) -> None:
    """Stop the run if a count fell by more than `max_shrink`, and note any other large change.

    Args:
        name: what is counted.
        before: the count in the last result.
        now: the count in this one.
        scale: the share of `before` that the settings leave room for, as a smaller k does.
        per_row: how many of the counted things one row holds.
    """
    if not before or now is None:
        return
    limit, lost = journal.gates.max_shrink, before * scale - now
    share = lost / (before * scale)
    fall = f"the {name} fell from {before:,} to {now:,} since the last result, which is {1 - now / before:.1%}"
    if limit is not None and share > limit:
        journal.stop("over-max-shrink", f"{fall} and more than --max-shrink {limit}. Is an input incomplete?")
    elif share > _USUAL_MAX_SHRINK:
        is_small = now > 0 and lost <= _FEW_ROWS * per_row
        journal.stop("count-changed", f"{fall}. Is an input incomplete?", unless=limit is not None or is_small)
    elif now > _LARGE_GROWTH * before:
        journal.note("count-changed", f"the {name} grew from {before:,} to {now:,} since the last result.")


def check_sizes(journal: Journal, earlier: Report, report: Report) -> None:
    """Compare the counts of a result that is no set of lists with those of the result that it replaces."""
    before = _sizes(earlier)
    for name, count in _sizes(report).items():
        check_size(journal, name, before.get(name), count)


def _sizes(report: Report) -> dict[str, int | None]:
    """Return the counts in the report of an index, of vectors, of a split or of similar pairs."""
    counts = report.get("input") or {}
    return {
        "users": counts.get("users"),
        "items": counts.get("catalogue", counts.get("items")),
        "ratings": counts["train"] + counts["held_out"] if "train" in counts else counts.get("ratings"),
        f"pairs with a score of {report.get('settings', {}).get('min_score')} or more": report.get("pairs"),
    }
