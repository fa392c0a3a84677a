"""How much `where`, weights, the limits of the score and diversity change, mostly judged on sampled users."""

from dataclasses import replace
from operator import add, or_

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from alsh_spark.building.audit import Audit
from alsh_spark.config.settings import MAX_VALUE
from alsh_spark.core.data.arrays import Array, Matrix, Ragged, offsets_of, row_norms
from alsh_spark.core.search.find import EVERYONE, find_top_k
from alsh_spark.core.search.node import Node
from alsh_spark.core.search.scoring import Scorer
from alsh_spark.core.shaping.diversity import diversified
from alsh_spark.core.shaping.shape import Shape
from alsh_spark.core.tuning.ranked import Ranked
from alsh_spark.pipeline.plans.placed import PlacedItems
from alsh_spark.pipeline.transform import bare_queries, queries, user_vectors
from alsh_spark.reading.arrow_tables import to_frame
from alsh_spark.reading.checks.users import CheckedUsers
from alsh_spark.reading.request import Request
from alsh_spark.reading.rules.several import user_of
from alsh_spark.report_keys import Account
from alsh_spark.spark.collecting import collect_arrow

_SAMPLED_USERS, _SAMPLED_ITEMS = 300, 1000


def rule_effects(request: Request, items: PlacedItems, users: CheckedUsers, audit: Audit) -> dict[str, Account]:
    """Return the report's entry for each of these rules that the job has."""
    accounts = {}
    for side in (request.users, request.items):
        if "weight" in side.frame.columns and request.settings.item_weight_col:
            accounts["item_weight_col"] = _weight_account(side.frame)
    if request.settings.max_score is not None:
        accounts["max_score"] = _ceiling_account(items, users)
    if any(not term.is_of_the_quota for term in request.where.terms):
        accounts["where"] = _where_account(request, items, users)
    if request.shape.diversity:
        accounts["diversity"] = _diversity_account(request.shape, items, audit.tried.found)
    if request.settings.min_score is not None and audit.random_users:
        audited = bare_queries(audit.rows, items.space)
        assert audited.min_scores is not None
        is_above = audit.tried.found.scores >= np.ldexp(audited.min_scores, audited.exponents)[:, None]
        full = float((is_above.sum(axis=1) >= request.asked.k)[: audit.random_users].mean())
        accounts["min_score"] = {"share_of_lists_full": round(full, 6), "is_estimate": not audit.is_everyone}
    return accounts


def _where_account(request: Request, items: PlacedItems, users: CheckedUsers) -> Account:
    """Add the share of sampled pairs that each comparison admits, and the share that all of them do."""
    asking = users.sample.first(_SAMPLED_USERS)
    compared = [term for term in request.where.terms if not term.is_of_the_quota]
    terms = list({term.clause or place: term.clause or term.name for place, term in enumerate(compared)}.values())
    per_node = -(-_SAMPLED_ITEMS // items.nodes.count)

    def count_on(node: Node) -> Array:
        sampled = np.random.default_rng(0).permutation(node.catalogue.unbarred())[:per_node]
        filters = queries(asking, node).filters[: len(terms)]
        counts = np.zeros(2 + len(terms), np.int64)
        # One user at a time, since a filter copies a user's lists for each of its pairs.
        for row in range(len(asking)):
            rows, scores = np.full(len(sampled), row), np.zeros(len(sampled), np.float32)
            passes = np.array([own.allows(rows, sampled, scores) for own in filters])
            counts += [len(sampled), passes.all(axis=0).sum(), *passes.sum(axis=1)]
        return counts

    pairs, *counts = items.nodes.fold(count_on, add).tolist()
    together, *shares = (round(count / max(1, pairs), 6) for count in counts)
    entries = [{"term": term, "share_of_pairs": share} for term, share in zip(terms, shares, strict=True)]
    return {"terms": [*request.matches["where"]["terms"], *entries], "share_of_pairs": together, "is_estimate": True}


def _weight_account(rows: DataFrame) -> Account:
    weight = F.when(F.col("weight").between(0, MAX_VALUE), F.col("weight"))
    figures = {"values": F.count(weight), "changed": F.count_if(weight != 1)}
    figures |= {"least": F.min(weight), "most": F.max(weight)}
    return rows.agg(*(figure.alias(name) for name, figure in figures.items())).collect()[0].asDict()


def _ceiling_account(items: PlacedItems, users: CheckedUsers) -> Account:
    """Return the share of sampled users who lose their best item to `max_score`."""
    asking = users.sample.first(_SAMPLED_USERS)

    def is_cut_on(node: Node) -> Array:
        limited = queries(asking, node)
        others = tuple(own for own in limited.filters if own.name != "max_score")
        found = find_top_k(node.catalogue, replace(limited, filters=others), 1, node.tables, EVERYONE)
        scores, numbers = found.best.padded(1)
        rows = np.flatnonzero(np.isfinite(scores))
        is_cut = np.zeros(len(asking), bool)
        is_cut[rows] = ~Scorer(node.catalogue, limited, 1).allows(rows, numbers[rows, 0], scores[rows, 0])
        return is_cut

    share = items.nodes.fold(is_cut_on, or_).sum() / max(1, len(asking))
    return {"share_of_lists_changed": round(float(share), 6), "is_estimate": True}


def _diversity_account(shape: Shape, items: PlacedItems, found: Ranked) -> Account:
    """Return the share of the items in some audited users' lists that diversity brings up from below the top k."""
    is_item = np.isfinite(found.scores[: max(1, _SAMPLED_ITEMS // shape.pool), : shape.pool])
    users, places = is_item.nonzero()
    ids = found.ids.take(users * found.scores.shape[1] + places)

    def directions_on(node: Node) -> Matrix:
        numbers = node.numbers_of(ids)
        directions = np.zeros((len(ids), node.space.dimensions), np.float32)
        directions[numbers >= 0] = node.directions_of(numbers[numbers >= 0])
        return directions

    directions = items.nodes.fold(directions_on, add)
    pools = Ragged(offsets_of(is_item.sum(axis=1)), np.arange(len(ids)))
    chosen = diversified(pools, found.scores[users, places], directions.__getitem__, shape.length, shape.diversity)
    share = (places[chosen.values] >= shape.length).sum() / max(1, len(chosen.values))
    return {"share_of_items_changed": round(float(share), 6), "is_estimate": True}


def cost_of_the_cap(lists: DataFrame, request: Request, items: PlacedItems, audit: Audit) -> Account:
    """Return how the audited users' capped lists compare with their k best items, by the length of their vectors."""
    rows, k = audit.rows[: audit.random_users], request.shape.length
    asked = to_frame(lists.sparkSession, rows.select(["id"]).append_column("row", pa.array(np.arange(len(rows)))))
    owner = user_of("id", request.owner_type) if request.shape.has_several_vectors else F.col("id")
    joined = lists.join(F.broadcast(asked.select("row", owner.alias(request.names[0]))), request.names[0])
    found = collect_arrow(joined.select("row", F.col(f"recommendations.{request.names[1]}").alias("ids")))
    best = audit.tried.found.ids.to_pylist()
    depth = audit.tried.found.scores.shape[1]
    listed, wanted, kept = np.zeros((3, len(rows)))
    for row, ids in zip(*found.to_pydict().values(), strict=True):
        own = set(best[row * depth : row * depth + k]) - {None}
        listed[row], wanted[row], kept[row] = len(ids), len(own), len(own.intersection(ids))
    lengths = row_norms(user_vectors(rows, items.space))

    def figures(group: Array) -> Account:
        share = round(float(kept[group].sum() / max(1, wanted[group].sum())), 6)
        return {"share_of_best_items_kept": share, "mean_list_length": round(float(listed[group].mean()), 3)}

    if not len(rows):
        return {}
    fifths = filter(len, np.array_split(np.argsort(lengths, kind="stable"), 5))
    by_length = [{"longest_vector": float(lengths[own].max()), **figures(own)} for own in fifths]
    return figures(np.arange(len(rows))) | {"by_length_of_vector": by_length, "is_estimate": not audit.is_everyone}
