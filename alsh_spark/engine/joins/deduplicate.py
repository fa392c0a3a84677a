"""Near-duplicates: an item is kept unless it matches an earlier item that is kept.

That needs all matches of the kept items, and no others. A list that is not full has all of its item's. So only a
crowded item that would be kept is searched again for the rest, and the earliest of each cluster goes first: it then
drops the cluster's copies, which never meet each other. The driver holds the matches, but no vector.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from alsh_spark.config.settings import Settings
from alsh_spark.core.data.arrays import Array
from alsh_spark.core.data.quotas import ranks_among_equals
from alsh_spark.core.shaping.keepers import Matches
from alsh_spark.engine.joins.joined import LIST_LENGTH, Joined
from alsh_spark.engine.joins.pairs import pairs_above, plain_lists, search
from alsh_spark.engine.result import Result
from alsh_spark.errors import InputError
from alsh_spark.journal import Journal
from alsh_spark.reading.arrow_tables import pinned, to_frame
from alsh_spark.reading.checks.faults import json_id
from alsh_spark.reading.sources import Sources
from alsh_spark.spark.collecting import collect_arrow

# The report's nearby scores lie these multiples as far below a perfect score as `min_score` does.
_NEARBY = (1.5, 1.25, 1, 0.75, 0.5)
# An inner product has no perfect score, so one is assumed this share above `min_score`.
_ROOM_ABOVE = 0.1
# A crowded item's first few matches tie it to its cluster. Each round searches this many times as many of a cluster.
_TIES, _GROWTH = 3, 8
_LARGEST_GROUPS = 10


def deduplicate(journal: Journal, sources: Sources, keep_by: str | None, against: Any, settings: Settings) -> Joined:
    """Return `item_id, kept_id, is_kept`, and `against_id` if there is a corpus."""
    assert settings.min_score is not None
    least, nearby = settings.min_score, _nearby_scores(settings.min_score, settings)
    by = (keep_by,) if keep_by else ()
    result = search(
        journal, sources, None, replace(settings, min_score=nearby[0], keep_user_cols=by, keep_item_cols=by)
    )
    keys = result.request.kept.owners
    if keys is not None and not isinstance(keys.schema["kept"].dataType[0].dataType, T.AtomicType):  # type: ignore[index]
        raise InputError(f"items: keep_by must name a column of numbers, text or times, and {keep_by!r} is none.")
    rows, in_corpus, figures = result.owner_ids().toDF("item_id"), None, dict[str, Any]()
    if against is not None:
        corpus = search(journal, sources, against, replace(settings, k=1, keep_user_cols=()))
        matched = corpus.lists().select("item_id", F.explode("recommendations.similar_id").alias("against_id"))
        in_corpus = pinned(matched)
        recall = corpus.report()["recall"] or {}
        figures = {"dropped_for_against": in_corpus.count(), "recall_against": recall.get("mean")}
    with journal.stages("match"):
        graph = _settled(result, least, in_corpus)
    keepers = graph.matches.above(least).keepers()
    dropped = np.flatnonzero(keepers != np.arange(len(keepers)))
    table = pa.table({"item_id": graph.ids.take(dropped), "kept_id": graph.ids.take(keepers[dropped])})
    rows = rows.join(_as_ids(result, table), "item_id", "left")
    rows = rows.select(
        "item_id", F.coalesce("kept_id", "item_id").alias("kept_id"), F.isnull("kept_id").alias("is_kept")
    )
    if in_corpus is not None:
        is_new = F.isnull("against_id")
        changed = {"kept_id": F.when(is_new, F.col("kept_id")), "is_kept": is_new & F.col("is_kept")}
        rows = rows.join(in_corpus, "item_id", "left").withColumns(changed)
    figures |= _figures(graph, keepers, nearby, least, figures.get("dropped_for_against", 0), result.owners.rows)
    result = replace(result, request=replace(result.request, asked=settings))
    return Joined(rows, result, "is_kept = (kept_id <=> item_id)", {"duplicates": figures})


@dataclass(frozen=True)
class _Graph:
    """The items that have a match, in the order in which they are taken."""

    ids: pa.Array
    matches: Matches

    @classmethod
    def of(cls, pairs: pa.Table) -> "_Graph":
        """Number the items of pairs that have two ids, a score, and perhaps two values of `keep_by`."""
        ids = pa.chunked_array([*pairs[0].chunks, *pairs[1].chunks], pairs[0].type).combine_chunks().dictionary_encode()
        numbers, items = ids.indices.to_numpy(), pa.table({"id": ids.dictionary})
        if pairs.num_columns > 3:
            places = np.empty(len(items), np.int64)
            places[numbers] = np.arange(len(numbers))
            items = items.add_column(
                0, "key", pa.chunked_array([*pairs[3].chunks, *pairs[4].chunks], pairs[3].type).take(places)
            )
        order = pc.sort_indices(
            items, [(name, "ascending" if name == "id" else "descending") for name in items.column_names]
        )
        ones, others = np.split(np.argsort(order.to_numpy()).astype(np.int32)[numbers], 2)
        return cls(ids.dictionary.take(order), Matches.of(len(items), ones, others, pairs[2].to_numpy()))

    def holds(self, ids: pa.Array | pa.ChunkedArray) -> Array:
        """Return which of the items are among these ids."""
        return pc.is_in(self.ids, ids).to_numpy(zero_copy_only=False)


def _settled(result: Result, least: float, left_out: DataFrame | None) -> _Graph:
    """Return enough of the matches to tell which items are kept. Those of the items `left_out` do not count."""

    def collected(pairs: DataFrame) -> pa.Table:
        for name in result.names if left_out is not None else ():
            assert left_out is not None
            pairs = pairs.join(left_out.select(F.col("item_id").alias(name)), name, "left_anti")
        return collect_arrow(result.request.kept.beside(pairs.select(*result.names, "score"), result.names))

    lists = plain_lists(result)
    is_crowded = F.coalesce(
        F.get("recommendations", LIST_LENGTH - 1)["score"] >= F.lit(least).cast("float"), F.lit(False)
    )
    shown = F.when(is_crowded, F.slice("recommendations", 1, _TIES)).otherwise(F.col("recommendations"))
    pairs = collected(lists.select("item_id", F.inline(shown)))
    crowded = lists.where(is_crowded).select("item_id")
    waiting = collect_arrow(crowded if left_out is None else crowded.join(left_out, "item_id", "left_anti"))[
        0
    ].combine_chunks()
    at_once = 1
    while True:
        graph = _Graph.of(pairs)
        matches = graph.matches.above(least)
        unsure = np.flatnonzero(matches.kept() & graph.holds(waiting))
        # All known matches of a crowded item may have been left out.
        unknown = waiting.filter(pc.invert(pc.is_in(waiting, graph.ids)))[:at_once]
        chosen = pa.concat_arrays(
            [graph.ids.take(unsure[ranks_among_equals(matches.clusters()[unsure]) < at_once]), unknown]
        )
        if not len(chosen):
            return graph
        more = collected(pairs_above(result, _as_ids(result, pa.table({"item_id": chosen}))))
        pairs = pa.concat_tables([pairs, pa.table(more.columns, schema=pairs.schema)])
        waiting, at_once = waiting.filter(pc.invert(pc.is_in(waiting, chosen))), _GROWTH * at_once


def _as_ids(result: Result, table: pa.Table) -> DataFrame:
    rows = to_frame(result.spark, table)
    return rows.select([F.col(name).cast(result.request.owner_type) for name in rows.columns])


def _nearby_scores(least: float, settings: Settings) -> list[float]:
    perfect = 0 if settings.is_distance else 1 if settings.similarity == "cosine" else least + _ROOM_ABOVE * abs(least)
    return sorted(
        {
            least,
            *(
                round(perfect - times * max(0, perfect - least), 6)
                for times in _NEARBY
                if times != 1 and perfect > least
            ),
        }
    )


def _figures(
    graph: _Graph, keepers: Array, nearby: list[float], least: float, others: int, count: int
) -> dict[str, Any]:
    """Return the report's section. Of `count` items, some `others` are dropped whatever the score is."""

    def share(score: float) -> float:
        return round((others + int((~graph.matches.above(score).kept()).sum())) / max(1, count), 6)

    sizes = np.bincount(keepers)
    largest = [own for own in np.argsort(-sizes, kind="stable")[:_LARGEST_GROUPS].tolist() if sizes[own] > 1]
    return {
        "dropped": others + int((keepers != np.arange(len(keepers))).sum()),
        "share_dropped": share(least),
        "largest_groups": [{"kept_id": json_id(graph.ids[own].as_py()), "items": int(sizes[own])} for own in largest],
        "nearby_scores": [{"min_score": score, "share_dropped": share(score)} for score in nearby],
    }
