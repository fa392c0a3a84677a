"""An update of an index: read and check the items that change, and note them. Nothing is tuned."""

from dataclasses import replace

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from alsh_spark.building.centring import centred
from alsh_spark.building.health import check_for_flat_vectors
from alsh_spark.config.settings import Settings
from alsh_spark.core.search.node import VectorSpace
from alsh_spark.errors import InputError, SettingsError
from alsh_spark.index_format.edition import Edition
from alsh_spark.journal import Journal
from alsh_spark.pipeline.held import IS_REMOVED
from alsh_spark.publishing.gates import check_size
from alsh_spark.reading.arrow_tables import pinned
from alsh_spark.reading.changes import as_changes, checked, new_items
from alsh_spark.reading.checks.faults import json_id
from alsh_spark.reading.checks.vectors import Vectors
from alsh_spark.reading.columns.picking import FIRST_ROWS
from alsh_spark.reading.columns.roles import Side
from alsh_spark.reading.reader import Reader
from alsh_spark.reading.rules.references import References, id_frames, with_blocked
from alsh_spark.reading.sources import Sources
from alsh_spark.report.drift import updates_section
from alsh_spark.report.summary import header
from alsh_spark.report_keys import Report


def update(
    journal: Journal, index: Edition, report: Report, sources: Sources, asked: Settings
) -> tuple[Edition, Report]:
    """Return the index with the `items` and without the ids to `remove` of these sources, and its report."""
    if sources.items is None and sources.remove is None:
        raise SettingsError("an update needs items, ids to remove, or both.")
    space, settings = index.outline.space, index.outline.settings.for_update(asked)
    journal.on_invalid = settings.on_invalid
    with journal.stages("update"):
        reader, held = Reader(index.spark, journal, sources.encoding), index.held_ids()
        items = removed = None
        if sources.items is not None:
            sources = sources.with_side("item", reader, settings)
            items = centred(new_items(journal, sources, space, settings, held), space)
            id_lists = id_frames(index.spark, index.base.id_lists)
            items = with_blocked(items, id_lists.get("allow"), id_lists.get("deny"))
            # The index must not change when its input does.
            items = checked(replace(items, frame=pinned(items.frame)), space, journal)
            _check_new_vectors(journal, items, space, is_only_change=sources.remove is None)
        matches = dict(sources.matches)
        if sources.remove is not None:
            listed = reader.item_ids(sources.remove, "remove", settings, lambda: held)
            known = Vectors(Side.of("item", settings), held.select("id"), space.collation)
            removed, matches["remove"] = References(known, known, settings, journal).item_list(listed, "remove")
            removed = pinned(removed.select("id"))
        changes = as_changes(items, removed, space, held)
        counts = _counted(changes, held)
    count = index.outline.count + counts["added"] - counts["removed"]
    if not count:
        raise InputError(f"remove: none of the index's {index.outline.count:,} items would be left.")
    check_size(journal, "items", index.outline.count, count)
    index = index.after(changes, count, sum(counts.values()))
    return index, report | {
        **header(index.spark, journal),
        "input": report.get("input", {}) | {"catalogue": count},
        "readings": journal.readings,
        "matches": matches,
        "updates": counts | updates_section(index.outline.changed_items, count),
    }


def _check_new_vectors(journal: Journal, items: Vectors, space: VectorSpace, is_only_change: bool) -> None:
    """Stop an update whose items are none, or look like the output of a failed training job."""
    some = [vector for (vector,) in items.frame.select("features").head(FIRST_ROWS)]
    if not some:
        journal.stop(
            "empty-input", "items: there are no rows. Check the job that writes them.", unless=not is_only_change
        )
    elif not space.centre:
        check_for_flat_vectors(journal, np.array(some), items.name)


def _counted(changes: DataFrame, held: DataFrame) -> dict[str, int]:
    """Return how many items are added, replaced and removed. Refuse an id that is both given and to be removed."""
    rows = changes.groupBy("id").agg(F.count("*").alias("rows"), F.max(IS_REMOVED).alias(IS_REMOVED))
    rows = rows.join(held.select("id", F.lit(True).alias("is_held")), "id", "left")
    is_held, is_removed = F.col("is_held").isNotNull(), F.col(IS_REMOVED)
    kinds = {"added": ~is_held & ~is_removed, "replaced": is_held & ~is_removed, "removed": is_held & is_removed}
    in_both = F.min(F.when(F.col("rows") > 1, F.col("id")))
    example, *counts = rows.agg(in_both, *map(F.count_if, kinds.values())).collect()[0]
    if example is not None:
        raise InputError(f"remove: {json_id(example)!r} is among the items too, so it is not clear whether it stays.")
    return dict(zip(kinds, counts, strict=True))
