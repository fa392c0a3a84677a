"""What all output folders share: the claim, the write out of readers' sight, and the report that marks a result.

A run keeps its lease and its unpublished files in a *work folder*, whose name starts with an underscore so that Spark's
readers skip it.
"""

import fnmatch
import json
import re
import uuid
from abc import abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import PurePosixPath
from typing import TypeVar

from pyspark.sql import DataFrame, SparkSession

from alsh_spark.errors import OutputError
from alsh_spark.history.nights import nights_of_report
from alsh_spark.publishing.destination import Destination, Earlier
from alsh_spark.publishing.kinds import Kind, require_kind
from alsh_spark.publishing.lease import FileEntries, Lease
from alsh_spark.report_keys import Report
from alsh_spark.spark.capabilities import parallelism, setting
from alsh_spark.storage.locations import resolve_input
from alsh_spark.storage.results import REPORT, read_report, read_result
from alsh_spark.storage.runs import has_data
from alsh_spark.storage.stores import LocalStore, Store, escape_glob, local_path

WORK = "_alsh-work"
MARKS = "_refresh"
SPARKS_OWN = re.compile(r"\..*\.crc|_SUCCESS|_(committed|started)_.*|\.DS_Store")

Self = TypeVar("Self", bound="Folder")


@dataclass
class Folder(Destination):
    """An output folder. While it is `claimed`, this run alone may write it."""

    spark: SparkSession
    store: Store
    path: str
    overwrite: bool = False
    kind: Kind | None = field(default=None, kw_only=True)
    """That of the run's result. A run that only moves pointers has none."""
    is_json: bool = field(default=False, kw_only=True)
    """Whether rows are written as JSON Lines, and not as Parquet."""
    _json_schema: Report = field(default_factory=Report, init=False)

    @contextmanager
    def claimed(self: Self) -> Iterator[Self]:
        """Take the lease, recover from a killed run, refuse what is unsafe, and clear up after a failure."""
        self.work = self._work_folder()
        self._entries = FileEntries(self.store, self.work)
        # Not even a lease is written into a folder that is plainly someone else's.
        if self.work == f"{self.path}/{WORK}" and not self.store.names(self.work):
            self._require_free()
        with Lease.take(self._entries, self.path) as self._lease:
            self._recover()
            self._require_usable()
            self.staging = self._new_staging()
            try:
                yield self
            except BaseException:
                with suppress(Exception):
                    self._abandon()
                raise

    @contextmanager
    def inspected(self: Self) -> Iterator[Self]:
        """Refuse all that `claimed` would, for a dry run. It takes no lease, and leaves nothing behind."""
        try:
            self.store.require_writable(self.path)
        except OSError as error:
            raise OutputError(f"output: {self.path} cannot be written: {error}") from None
        self.work = self._work_folder()
        self._require_usable()
        yield self

    def earlier(self) -> Earlier | None:
        folder = self._current()
        if folder is None:
            return None
        report = read_report(self.store, folder)
        catalogue = report.get("input", {}).get("catalogue")
        return Earlier(read_result(self.spark, folder), catalogue, report, nights_of_report(report))

    def earlier_report(self) -> Report:
        folder = self._current()
        return {} if folder is None else read_report(self.store, folder)

    def write(self, frame: DataFrame, below: str = "", partition_by: tuple[str, ...] = ()) -> None:
        """Write rows out of readers' sight. `below` is a subfolder, with its leading slash."""
        for folder in dict.fromkeys(["", below]):
            self._take_permissions(folder)
        writer = frame.write.mode("append")
        if partition_by:
            writer = writer.partitionBy(*partition_by)
        if self.is_json:
            self._json_schema = {"json_schema": frame.schema.json()}
            writer.json(self.staging + below, ignoreNullFields=False)
        else:
            writer.parquet(self.staging + below)

    def stage(self, frame: DataFrame, catalogue: int = 0, below: str = "") -> DataFrame:
        self.write(frame, below)
        reader = self.spark.read.schema(frame.schema).format("json" if self.is_json else "parquet")
        return reader.load(escape_glob(self.staging + below))

    def marks(self) -> DataFrame | None:
        folder = self._current()
        return None if folder is None else self.spark.read.orc(escape_glob(f"{folder}/{MARKS}/marks"))

    def keep_marks(self, marks: DataFrame) -> None:
        # ORC, so that not even a glob for all Parquet files below the folder finds them.
        marks.write.orc(f"{self.staging}/{MARKS}/marks")

    def commit(self, report: Report) -> None:
        self._add_report(report)
        self._make_visible()

    def _add_report(self, report: Report) -> None:
        """Add the report, which marks the staged folder as a finished result."""
        files = self._staged_files()
        self._lease.confirm()
        report = report | self._json_schema | {"files": files}
        self.store.write_text(f"{self.staging}/{REPORT}", json.dumps(report, indent=2) + "\n")
        # Had another run cleared the staging folder meanwhile, that write would have made it again, with no data.
        self._lease.confirm()
        if not files or self._staged_files() != files:
            raise OutputError(f"output: the new result is no longer at {self.staging}, so nothing was published.")

    def _take_permissions(self, below: str = "") -> None:
        """Make a folder of the staged result, and let nobody read it who may not read the one that it replaces."""
        try:
            self.store.make_like(self.staging + below, self.path + below)
        except PermissionError as error:
            raise OutputError(
                f"output: the new result cannot be given the group and the permissions of {self.path}: "
                f"{error.strerror}. Run as a member of that group, or use --keep-runs."
            ) from None

    def _require_usable(self) -> None:
        """Raise unless this run's result can be put at the path, and may replace what is there."""
        self._require_free()
        if self.kind is not None:
            if current := self._current():
                require_kind(self.store, current, self.kind)
            self._require_shared()

    @abstractmethod
    def _require_free(self) -> None:
        """Raise unless what is at the path may be replaced or added to."""

    @abstractmethod
    def _make_visible(self) -> None:
        """Put the staged result where readers look."""

    def _work_folder(self) -> str:
        return f"{self.path}/{WORK}"

    def _folder_beside(self) -> str:
        parent, _, name = self.path.rpartition("/")
        return f"{parent}/_{name}.alsh-work"

    def _new_staging(self) -> str:
        return f"{self.work}/new-{self._lease.run}"

    def _contents(self) -> list[str]:
        return [name for name in self.store.names(self.path) or [] if name != WORK]

    def _staged_files(self) -> list[str]:
        names = self.store.names(self.staging) or []
        return sorted(name for name in names if name not in (REPORT, WORK) and not SPARKS_OWN.fullmatch(name))

    def _recover(self) -> None:
        """Undo or clear what dead runs left."""
        if left := self._entries.others():
            self._lease.confirm()
        for name in left:
            self._discard(f"{self.work}/{name}")

    def _discard(self, path: str) -> None:
        """Delete a folder of the work folder. If it can be, it is renamed first, so that nobody finds half of it."""
        if self.store.can_swap and self.store.names(path) is not None:
            with suppress(OSError):
                self.store.rename(path, trash := f"{self.work}/trash-{self._lease.run}")
                path = trash
        self.store.delete(path)

    def _abandon(self) -> None:
        """Clear what this run wrote, after it has failed."""
        self.store.delete(self.staging)

    def _current(self) -> str | None:
        """Return the folder of the result that readers see now, if there is one."""
        return self.path if has_data(self.store, self.path) else None

    @contextmanager
    def _probe(self) -> Iterator[str]:
        """Provide a path in the work folder at which to try out what the store can do."""
        probe = f"{self.work}/probe-{uuid.uuid4().hex[:8]}"
        folders = (str(own) for own in PurePosixPath(probe).parents) if isinstance(self.store, LocalStore) else ()
        made = [folder for folder in folders if self.store.names(folder) is None] or [self.work]
        try:
            yield probe
        finally:
            self.store.delete(probe)
            for folder in made:
                self.store.prune(folder)

    def _require_shared(self) -> None:
        """Refuse a folder on the driver's own disk if the executors would write to theirs."""
        if not isinstance(self.store, LocalStore) or setting(self.spark, "spark.master", "local").startswith("local"):
            return
        tasks = 2 * parallelism(self.spark)
        with self._probe() as probe:
            self.store.write_text(f"{probe}/driver", "")
            self.spark.range(0, tasks, 1, tasks).write.mode("append").parquet(probe)
            arrived = sum(name.startswith("part-") for name in self.store.names(probe) or [])
        if arrived < tasks:
            raise OutputError(
                f"output: the executors do not see {self.path} on the driver's disk. "
                "Write to a store that all machines share, such as HDFS or S3."
            )


def require_apart(spark: SparkSession, path: str, inputs: Iterable[str]) -> None:
    """Refuse an output that overlaps one of these inputs."""
    for source in inputs:
        if overlap(path, resolve_input(spark, source)):
            raise OutputError(f"output: {path} overlaps the input {source}. Write somewhere else.")


def overlap(path: str, pattern: str) -> bool:
    """Return whether a path is, holds or lies inside one that `pattern`, which may be a glob, names."""
    path_steps = local_path(path).rstrip("/").split("/")
    glob_steps = re.sub(r"\{.*?\}", "*", local_path(pattern)).rstrip("/").split("/")
    steps = zip(path_steps, glob_steps, strict=False)
    return all(step == glob or fnmatch.fnmatchcase(step, glob) for step, glob in steps)
