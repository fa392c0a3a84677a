"""Names for the fields of a text with no header, by the usual layouts and by what the fields hold."""

from collections.abc import Sequence

from pyspark.sql import DataFrame

from alsh_spark.config.options import flag
from alsh_spark.config.rating_settings import RatingColumns, SplitSettings
from alsh_spark.errors import InputError
from alsh_spark.journal import Journal
from alsh_spark.log import notice
from alsh_spark.reading.columns import dates
from alsh_spark.reading.columns.doubts import share_known
from alsh_spark.reading.columns.pairs import Known
from alsh_spark.reading.columns.roles import NO_RATING, Side
from alsh_spark.reading.files.text.fields import Text
from alsh_spark.reading.files.text.layout import has_point, is_fraction, is_number

_LARGEST_RATING = 1e8
# One reading of a file is clearly right if this much more of its rows name known ids.
_CLEAR_LEAD = 0.1


def with_vector_names(journal: Journal, text: Text, side: Side) -> Text:
    """Name the id, which comes first unless that field holds fractions, and the vector or its dimensions."""
    example = text.layout.example
    ids = [side.id_col] if text.layout.kind == "word2vec" or _starts_with_ids(journal, text, side) else []
    values = example[len(ids) : len(example) - (example[-1] == "")]
    journal.record_reading(side.name, **({"id": "field 1"} if ids else {}))
    if len(values) == 1 and not is_number(values[0]):
        return text.named([*ids, side.features_col])
    return text.named([*ids, *(f"{side.features_col}{place}" for place in range(len(values)))])


def _starts_with_ids(journal: Journal, text: Text, side: Side) -> bool:
    rows, example = text.first_rows, [field or "" for field in text.layout.example]
    fractions = sum(is_fraction(row[0]) for row in rows)
    if 2 * fractions > len(rows):
        return False
    is_from_savetxt = "e+" in example[0] and any(map(is_fraction, example)) and not fractions
    if has_point(example[0]) and not is_from_savetxt:
        raise InputError(
            f"{side.name}: the file has no header, and its first column ({example[0]}) could be an id or a dimension. "
            "Add a header."
        )
    if all(field.lstrip("-").isdigit() for row in rows for field in row) and _mostly_repeats(rows):
        raise InputError(
            f"{side.name}: the file has no header and holds only whole numbers, so its first column is taken for the "
            "ids, but that one repeats. If it is a dimension, add a header such as f0,f1,f2."
        )
    if len(example) > 2 and has_point(example[-1]) and _holds_distinct_numbers(rows, 1):
        journal.stop(
            "ambiguous-id",
            f"{side.name}: the file has no header, and its second field looks like an id, yet is read as a dimension. "
            "If the first is only pandas' index, save the file with index=False, or add a header.",
        )
    return True


def with_pair_names(
    journal: Journal, text: Text, names: Sequence[str], known: Known = tuple, may_be_lists: bool = False
) -> Text:
    """Give the user and the item these two `names`. They come first, unless pandas has put its index in front.

    The `known` users and items show which is meant. Without them, or where both readings fit, the run stops.
    """
    rows = text.first_rows if len(text.layout.names) > 2 else []
    ids, lead = known() if rows else (), -1.0
    if _holds_distinct_numbers(rows, 0):
        plain, shifted = (share_known([row[start : start + 2] for row in rows], ids) for start in (0, 1))
        lead = shifted - plain
    if lead > _CLEAR_LEAD:
        notice(f"{text.name}: the first field is taken for pandas' index, since the next two are the known ids.")
    elif may_be_lists:
        _require_no_lists(rows, text.name, ids)
    if abs(lead) < _CLEAR_LEAD:
        journal.stop(
            "ambiguous-id",
            f"{text.name}: the file has no header, and its first field, which is read as the user, never repeats. If "
            "it is pandas' index, save the file with index=False. A header settles it.",
        )
    start = int(lead > _CLEAR_LEAD)
    journal.record_reading(text.name, user=f"field {start + 1}", item=f"field {start + 2}")
    return text.named([""] * start + list(names))


def with_rating_names(journal: Journal, text: Text, named: RatingColumns, may_be_lists: bool) -> Text:
    """Name the fields as MovieLens orders them. One after the item gets a usual name only if its values agree."""
    names = [named.user_col or "user_id", named.item_col or "item_id"]
    with_pair_names(journal, text, names)
    columns = list(zip(*text.first_rows, strict=True))
    for place, values in enumerate(columns[2:], 2):
        example = next(filter(None, values), "")
        is_large = is_number(example) and float(example.replace(",", ".")) >= _LARGEST_RATING
        # After the rating, a lone field may count days or steps.
        is_a_count = (
            place == len(columns) - 1 == 3 and example.isdigit() and len(set(values)) > min(10, len(values) / 2)
        )
        if dates.is_clock(example):
            names.append("time")
        elif is_large or is_a_count or dates.is_date(example):
            names.append("date" if "timestamp" in names else "timestamp")
        else:
            names.append((named.rating_col or "rating") if place == 2 and named.rating_col != NO_RATING else "")
    if isinstance(named, SplitSettings):
        return text.named(names)
    if may_be_lists and len(columns) > len(("user", "item", "rating", "time")):
        advice = "If all are items, pass --ratings-layout lists."
        journal.stop("unused-column", f"ratings: only the first fields of a line are used. {advice}")
    if names[2:3] in (["timestamp"], ["time"]) and named.rating_col != NO_RATING:
        raise InputError(
            f"ratings: the file has no header, and its third column ({columns[2][0]}) may be a time rather than a "
            f"rating. Add a header, or pass --rating-col {NO_RATING} to count every pair as 1."
        )
    return text.named(names)


def _require_no_lists(rows: list[list[str]], name: str, known: Sequence[DataFrame]) -> None:
    """Refuse lines that could each be a user and all its items: users seldom repeat, and all other fields are items."""
    if not (rows and known) or _mostly_repeats(rows):
        return
    if all(share_known([[row[place]] for row in rows], known[1:]) >= 0.5 for place in range(2, len(rows[0]))):
        layout = flag(f"{name.split()[0]}_layout")
        raise InputError(
            f"{name}: the line {' '.join(rows[0])[:60]!r} could be a user with its items, or a user, an item and a "
            f"rating. Say which with {layout} lists or {layout} pairs."
        )


def _mostly_repeats(rows: list[list[str]]) -> bool:
    """Return whether the first field has at most half as many values as there are rows."""
    return 2 * len({row[0] for row in rows}) <= len(rows)


def _holds_distinct_numbers(rows: list[list[str]], place: int) -> bool:
    """Return whether a field of several rows holds whole numbers that all differ, as an index or an id does."""
    return len(rows) > 1 and len({row[place] for row in rows if row[place].isdigit()}) == len(rows)
