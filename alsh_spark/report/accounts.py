"""What the rules matched, judged on the sample of users: pairs, `seen_col`, groups and the quota.

The sample is drawn by a hash of the user's id, so it holds all pairs of each drawn user, and its counts scale up to
the whole job. They are exact where it holds every user.
"""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from alsh_spark.core.data.arrays import Array
from alsh_spark.core.data.lookup import places_in
from alsh_spark.core.data.terms import item_column
from alsh_spark.findings import FEW
from alsh_spark.journal import Journal
from alsh_spark.log import notice
from alsh_spark.pipeline.plans.placed import PlacedItems
from alsh_spark.reading.arrow_tables import to_frame
from alsh_spark.reading.checks.counts import PartitionCounts
from alsh_spark.reading.checks.faults import json_id
from alsh_spark.reading.checks.users import CheckedUsers
from alsh_spark.reading.request import Request
from alsh_spark.reading.rules.matches import ALMOST_NONE, EXAMPLES
from alsh_spark.report_keys import Account
from alsh_spark.spark.collecting import collect_arrow

IsKnown = Callable[[pa.ChunkedArray], Array]

_NEARLY_ALL = 0.9
_HALF = 0.5


def rule_accounts(
    request: Request, items: PlacedItems, users: CheckedUsers, owners: PartitionCounts
) -> dict[str, Account]:
    """Return the report's entry for each of these rules that the job has, and stop at any that looks mistaken."""
    is_item = partial(_is_item, request, items)
    accounts = {name: _pair_account(name, request, items, users, is_item) for name in users.drawn_pairs}
    if request.settings.seen_col is not None and "seen" in users.drawn.column_names:
        seen = users.drawn["seen"]
        values = pc.list_flatten(seen)
        if request.is_self_join:
            owners = users.drawn["id"].take(pc.list_parent_indices(seen)).cast(values.type)
            values = values.filter(pc.not_equal(values, owners).fill_null(True))
        accounts["seen_col"] = _value_account(request.journal, "seen_col", values, is_item(values), users, ALMOST_NONE)
    if "groups" in users.drawn.column_names:
        accounts["group_col"] = _group_account(request.journal, items, users)
    if request.index is None and request.asked.quota is not None:
        accounts["quota_col"] = _quota_account(request)
    if request.shape.has_several_vectors:
        accounts["several_vectors"] = {"vectors": users.count, "users": owners.rows}
    return accounts


def _pair_account(name: str, request: Request, items: PlacedItems, users: CheckedUsers, is_item: IsKnown) -> Account:
    pairs = users.drawn_pairs[name]
    weights = pairs["weight"].to_numpy() / users.drawn_share
    total = float(weights.sum())
    account: Account = {"pairs": round(total)}
    is_known = {"user": pairs["is_known"].to_numpy(), "item": is_item(pairs["item"])}
    # The report speaks of the caller's users and items, which the search has swapped for lists of users.
    sides = ("item", "user") if request.direction == "users" else ("user", "item")
    examples = {}
    shares = []
    for side, column in zip(("user", "item"), sides, strict=True):
        matched = float(weights[is_known[column]].sum())
        named = len(pairs[column].filter(is_known[column]).unique())
        if column == "user":
            named = min(users.count, round(named / users.drawn_share))
        account |= {f"pairs_with_a_known_{side}": round(matched), f"{side}s_with_a_pair": named}
        examples[f"unknown_{side}s"] = _examples(pairs[column], is_known[column])
        shares.append(matched / total if total else 1)
        # A few users may be asked with everyone's pairs, and a few pairs may be all that there is to hide.
        count = users.count if column == "user" else items.count
        if shares[-1] < ALMOST_NONE and named < ALMOST_NONE * count:
            request.journal.stop(
                "unmatched-ids",
                f"{name}: only {matched:,.0f} of its {total:,.0f} pairs name one of the {side}s, and "
                f"{examples[f'unknown_{side}s'][0]!r} is none. Is it the right input, with the right columns?",
                unless=count < FEW and _has_other_side(is_known, column),
            )
    if not total and (users.is_sampled_whole or not request.pairs[name].head(1)):
        request.journal.stop("empty-input", f"{name} holds no pair. Check the job that writes it.")
    if min(shares) < _NEARLY_ALL and not request.is_self_join and _fits_swapped(pairs, request):
        request.journal.stop(
            "swapped-sides",
            f"{name}: its users are among the items, and its items among the users. Are the two swapped?",
        )
    absent = round(len(pairs["user"].filter(~is_known["user"]).unique()) / users.drawn_share)
    if absent and name == "exclude":
        notice(f"{absent:,} or more ids have exclusions and no vector, and get no list. See cold_from_exclude.")
    account["users_without_a_vector"] = absent
    return account | examples | {"is_estimate": bool((weights != 1).any())}


def _has_other_side(is_known: dict[str, Array], column: str) -> bool:
    """Return whether any pair names a known item, if the `column` in doubt is "user", or the other way round."""
    return bool(is_known["item" if column == "user" else "user"].any())


def _fits_swapped(pairs: pa.Table, request: Request) -> bool:
    """Return whether nearly all pairs would be known if the users and the items changed places."""
    sides = (("user", request.items.frame), ("item", request.users.frame))
    return all(_is_in(pairs[column], frame, as_text=True).mean() > _NEARLY_ALL for column, frame in sides)


def _value_account(
    journal: Journal, name: str, values: pa.ChunkedArray, is_known: Array, users: CheckedUsers, least: float
) -> Account:
    examples = _examples(values, is_known)
    if users.count and not len(values):
        journal.stop(
            "empty-input",
            f"{name}: it is empty for every sampled user. Is it the right column?",
            unless=users.count < FEW,
        )
    elif len(values) and is_known.mean() < least:
        example = f"{examples[0]!r} does not" if examples else "The others are not even of the type of the items' ids"
        text = f"{name}: only {is_known.mean():.0%} of the users' values match an item's. {example}."
        journal.stop(
            "unmatched-ids", f"{text} Spell both sides alike.", unless=bool(is_known.any()) and len(values) < FEW
        )
    return {
        "values": round(len(values) / users.drawn_share),
        "matched": round(int(is_known.sum()) / users.drawn_share),
        "unmatched_examples": examples,
        "is_estimate": not users.is_sampled_whole,
    }


def _group_account(journal: Journal, items: PlacedItems, users: CheckedUsers) -> Account:
    values = pc.list_flatten(users.drawn["groups"]).drop_null()
    known = set(pa.concat_arrays(items.nodes.collect(lambda node: node.group_names)).to_pylist())
    asked = set(values.unique().to_pylist())
    # Text with no brackets is one group, since a name may hold a comma.
    for own, others in ((asked, known), (known, asked)):
        if lists := sorted(name for name in own - others if others.intersection(re.split(r"\s*[,;|]\s*", name))):
            journal.stop(
                "group-looks-like-list",
                f"group_col: {lists[0]!r} is read as one group. If it is a list, put it in brackets, with commas.",
            )
    is_known = pc.is_in(values, value_set=pa.array(known, values.type)).to_numpy()
    return _value_account(journal, "group_col", values, is_known, users, _HALF)


def _quota_account(request: Request) -> Account:
    lists = item_column(len(request.where.terms) - 1)
    category = F.explode(lists) if request.shape.list_quota else F.col("category")
    sizes = request.items.frame.select(category.alias("category")).groupBy("category").count()
    categories, largest, count = sizes.agg(F.count("*"), F.max("count"), F.sum("count")).collect()[0]
    if (largest == 1 and count > 1) or not categories:
        request.journal.stop(
            "useless-quota",
            "quota_col: no two items share a category, so the quota does nothing. Is the column empty, or an id?",
            unless=categories > 0 and count < FEW,
        )
    return {"values": count, "categories": categories, "largest_category": largest}


def _is_item(request: Request, items: PlacedItems, values: pa.ChunkedArray) -> Array:
    """Return whether each value is an item's id. The nodes can tell, unless a list has kept items off them."""
    if "blocked" in request.items.frame.columns:
        return _is_in(values, request.items.frame)
    distinct = values.unique().drop_null()
    found = items.nodes.collect(
        lambda node: distinct.filter(places_in(pa.chunked_array([distinct]), node.ids).is_valid().combine_chunks())
    )
    return np.asarray(pc.is_in(values, value_set=pa.concat_arrays(found)).to_numpy())


def _is_in(values: pa.ChunkedArray, known: DataFrame, as_text: bool = False) -> Array:
    """Return whether each value is an `id` of a DataFrame."""
    asked = to_frame(known.sparkSession, pa.table({"value": values.unique().drop_null()}))
    value, id_ = (F.col(name).cast("string") if as_text else F.col(name) for name in ("value", "id"))
    found = collect_arrow(known.join(F.broadcast(asked), value == id_).select("value"))["value"]
    return np.asarray(pc.is_in(values, value_set=found.cast(values.type).combine_chunks()).to_numpy())


def _examples(values: pa.ChunkedArray, is_known: Array) -> list[Any]:
    return [json_id(value) for value in values.filter(~is_known).drop_null().unique()[:EXAMPLES].to_pylist()]
