"""An index that lives on: what has been built or loaded, the updates since, and how much of all that is stored.

An update only notes its changes. They reach the nodes when those are next needed, so a job that just updates and saves
never reads a stored vector.
"""

from dataclasses import dataclass, replace

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession

from alsh_spark.config.run_names import RUN_NAME
from alsh_spark.index_format.segments import Outline, SavedIndex, Segment, write_changes
from alsh_spark.index_format.stored_report import without_users
from alsh_spark.index_format.writing import write_nodes
from alsh_spark.journal import Journal
from alsh_spark.pipeline.plans.broadcast import Broadcast
from alsh_spark.pipeline.plans.changes import held_after, latest, with_changes
from alsh_spark.pipeline.plans.placed import BuiltIndex
from alsh_spark.publishing.folders.base import Folder
from alsh_spark.publishing.folders.dated import DatedRuns
from alsh_spark.publishing.sequence import published
from alsh_spark.report_keys import Report
from alsh_spark.spark.collecting import collect_arrow
from alsh_spark.storage.runs import has_data
from alsh_spark.storage.stores import local_path

MOST_SEGMENTS = 8
"""With more than this, a save merges all segments of changes into one."""

# Where the stored changes reach this share of the items, the index is written whole again.
_MOST_CHANGED_SHARE = 0.25


@dataclass
class Edition:
    """One state of an index. Its items never change, though they may come to be held or stored in another way."""

    base: BuiltIndex | SavedIndex
    outline: Outline
    segments: tuple[Segment, ...] = ()
    """The stored runs that hold all but the `unsaved` changes."""
    unsaved: tuple[DataFrame, ...] = ()
    pending: tuple[DataFrame, ...] = ()
    """The changes that `base` has yet to get."""
    collected: pa.Table | None = None
    """The same on the driver, where they can be applied with no Spark job."""
    origin: str = ""
    """The folder that holds the last of the `segments`."""

    @classmethod
    def of(cls, index: BuiltIndex | SavedIndex) -> "Edition":
        """Return an index as it was built or saved."""
        if isinstance(index, SavedIndex):
            return cls(index, index.outline, index.segments, origin=index.folder)
        return cls(index, Outline(index.items.space, index.settings, index.items.count, index.changed_items))

    @property
    def spark(self) -> SparkSession:
        """The session that holds the index."""
        return self.base.spark if isinstance(self.base, SavedIndex) else self.base.items.ids.sparkSession

    def held_ids(self) -> DataFrame:
        """Return the `id` of each item and, under a quota, its `category`."""
        holder = self.base if isinstance(self.base, SavedIndex) else self.base.items
        return held_after(holder.held_ids(bool(self.outline.space.quota)), self.pending)

    def after(self, changes: DataFrame, count: int, changed_items: int) -> "Edition":
        """Return the index with changes to this many items, which leave it `count`."""
        outline = replace(self.outline, count=count, changed_items=self.outline.changed_items + changed_items)
        pending = (*self.pending, changes)
        is_on_the_driver = isinstance(self.base, BuiltIndex) and isinstance(self.base.items.nodes, Broadcast)
        collected = collect_arrow(latest(pending)) if is_on_the_driver else None
        unsaved = (*self.unsaved, changes) if self.segments else ()
        return Edition(self.base, outline, self.segments, unsaved, pending, collected, self.origin)

    def built(self) -> BuiltIndex:
        """Return the index with all its items on its nodes."""
        if isinstance(self.base, SavedIndex):
            self.base = self.base.load()
        if self.pending:
            changes = latest(self.pending) if self.collected is None else self.collected
            self.base = with_changes(self.base, changes, self.outline.count, self.outline.changed_items)
            self.pending, self.collected = (), None
        return self.base

    def save(self, journal: Journal, folder: Folder, report: Report) -> None:
        """Write what a claimed folder lacks of the index, and publish that once it has read back whole."""
        self._check_for_a_later_save(journal, folder)
        report = report | {"input": report.get("input", {}) | {"catalogue": self.outline.count}}
        staged: list[SavedIndex] = []

        def write_and_check() -> Report:
            staged.append(self._staged(journal, folder))
            return {"stands_on": [segment.run for segment in staged[0].segments[:-1]]}

        published(journal, folder, lambda: report, write_and_check, without_users)
        self.segments, self.unsaved = staged[0].segments, ()
        self.origin = folder.staging if isinstance(folder, DatedRuns) else folder.path

    def _staged(self, journal: Journal, folder: Folder) -> SavedIndex:
        """Write the whole index or only its changes out of readers' sight, and return it as it has read back."""
        if not self._can_stand_in(folder):
            write_nodes(self.built(), folder)
            saved = SavedIndex.at(self.spark, folder.staging)
            saved.load(journal.ending)
            return saved
        stands_on, changes = self.segments, list(self.unsaved)
        if len(stands_on) >= MOST_SEGMENTS:
            changes = SavedIndex.at(self.spark, f"{folder.path}/{stands_on[-1].run}").checked_changes() + changes
            stands_on = stands_on[:1]
        write_changes(latest(changes), stands_on, self.outline, folder)
        saved = SavedIndex.at(self.spark, folder.staging)
        saved.checked_changes(first=len(stands_on))
        return saved

    def _check_for_a_later_save(self, journal: Journal, folder: Folder) -> None:
        """Stop a save into the folder that this index came from, if another job has saved there since."""
        came_from = local_path(self.origin.rpartition("/")[0] if isinstance(folder, DatedRuns) else self.origin)
        if came_from != local_path(folder.path) or not folder.earlier_report():
            return
        if SavedIndex.at(self.spark, folder.path).segments[-1].checksum != self.segments[-1].checksum:
            journal.stop(
                "stale-index",
                f"index: {folder.path} has changed since this index was loaded, and saving would undo that change. "
                "Load it again, and repeat the update.",
            )

    def _can_stand_in(self, folder: Folder) -> bool:
        """Return whether the folder still has this index's segments, and only a small one need be added."""
        runs = [segment.run for segment in self.segments]
        if not (self.unsaved and isinstance(folder, DatedRuns) and all(map(RUN_NAME.fullmatch, runs))):
            return False
        changed = sum(own.rows for own in self.segments[1:]) + sum(own.count() for own in self.unsaved)
        is_there = (has_data(folder.store, f"{folder.path}/{run}") for run in runs)
        return changed <= _MOST_CHANGED_SHARE * self.outline.count and all(is_there)
