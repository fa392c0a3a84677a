"""Build once, query often."""

import os
from dataclasses import asdict, replace
from typing import Any

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.types import DataType, StructType

from alsh_spark import api, report
from alsh_spark.errors import SettingsError
from alsh_spark.io import saved_index
from alsh_spark.io.faults import Ledger
from alsh_spark.io.publish import Folder
from alsh_spark.io.stores import located
from alsh_spark.io.vectors import Vectors
from alsh_spark.pipeline import explode
from alsh_spark.pipeline.actions import own_errors
from alsh_spark.pipeline.plans import Load
from alsh_spark.pipeline.search import Shelf, Tuned
from alsh_spark.progress import Stages
from alsh_spark.request import Request, inspect_users
from alsh_spark.run import Run
from alsh_spark.settings import QUERY_SETTINGS, Settings


class Index:
    """Items in their (table, bucket) rows, with the hash functions. Get one from `build_index`.

    Attributes:
        report: the settings, counts, measured recall and times of the latest build or query.
    """

    def __init__(self, shelf: Shelf, tuned: Tuned, settings: Settings) -> None:
        self._shelf, self._tuned, self._settings = shelf, tuned, settings
        self.report: dict[str, Any] = {}

    def recommend(
        self, users: DataFrame, k: int | None = None, *, exclude: DataFrame | None = None, **settings: Any
    ) -> DataFrame:
        """As `alsh_spark.recommend`, for any users. `k` defaults to that of the build.

        Recall is measured on these users. If it is too low, or `k` or the use of exclusions is not
        what the index was tuned for, this one call tunes again. `settings` may name the columns of
        `users` and `exclude`, and `on_invalid`.
        """
        values = self._query_settings(settings if k is None else {**settings, "k": k})
        return self._start(users, exclude, values, Ledger(values.on_invalid), Stages()).result()

    def item_buckets(self) -> DataFrame:
        """The exploded items: `node, table, bucket, item_id`."""
        rows = self._shelf.nodes.rows(explode.item_bucket_rows, _bucket_schema(self._shelf.id_type))
        return rows.withColumnRenamed("id", "item_id")

    def query_buckets(self, users: DataFrame, **settings: Any) -> DataFrame:
        """The users' bucket codes: `node, table, bucket, user_id`."""
        values = self._query_settings(settings)
        with own_errors():
            request = Request.against(self._item_ids(), users, None, values)
            audience = inspect_users(request, self._shelf.space, values, Ledger(values.on_invalid))
        load, schema = Load(audience.partition_sizes), _bucket_schema(audience.users.id_type)
        rows = self._shelf.nodes.with_users(audience.users.in_float32(), load, explode.query_bucket_rows, schema)
        return rows.withColumnRenamed("id", "user_id")

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Store the index as Parquet. An earlier one is replaced only once this one has read back whole."""
        with Folder.claim(self._spark, os.fspath(path), overwrite) as folder:
            self._save(folder, self.report or report.header(self._spark, Ledger(), Stages()))

    @property
    def _spark(self) -> SparkSession:
        return self._shelf.ids.sparkSession

    def _save(self, folder: Folder, run_report: dict[str, Any]) -> None:
        with own_errors():
            saved_index.write(self._shelf, self._tuned, self._settings, folder.staging)
        saved_index.read(self._spark, folder.staging)
        folder.commit(run_report)

    def _query_settings(self, values: dict[str, Any]) -> Settings:
        built = asdict(self._settings)
        for name in (built.keys() & values.keys()) - QUERY_SETTINGS:
            if values[name] != built[name]:
                raise SettingsError(f"{name} was fixed as {built[name]!r} when the index was built.")
        return Settings.of(built | values)

    def _start(
        self, users: DataFrame, exclude: DataFrame | None, settings: Settings, ledger: Ledger, stages: Stages
    ) -> Run:
        request = Request.against(self._item_ids(), users, exclude, settings)
        run = Run.on_index(self._shelf, self._tuned, request, settings, ledger, stages)
        self.report = run.report()
        return run

    def _item_ids(self) -> Vectors:
        return Vectors("items", self._shelf.ids)


def build_index(
    items: DataFrame,
    users: DataFrame,
    k: int = 10,
    *,
    exclude: DataFrame | None = None,
    allow: DataFrame | None = None,
    deny: DataFrame | None = None,
    **settings: Any,
) -> Index:
    """Index `items`, tuned for `users` and their exclusions. The arguments are those of `recommend`."""
    return index_of(api.start("items", users, items, (exclude, allow, deny), {**settings, "k": k}))


def load_index(path: str | os.PathLike[str], spark: SparkSession | None = None) -> Index:
    """Open a saved index, after checking that all of it is there and undamaged."""
    spark = spark or SparkSession.builder.getOrCreate()
    return Index(*saved_index.read(spark, located(spark, os.fspath(path))))


def index_of(run: Run) -> Index:
    """The index that a run has built."""
    # Skipping is a decision about one input, which a later query must make for itself.
    index = Index(run.shelf, run.tuned, replace(run.settings, on_invalid="error"))
    index.report = run.report()
    return index


def _bucket_schema(id_type: DataType) -> StructType:
    return StructType().add("node", "integer").add("table", "integer").add("bucket", "long").add("id", id_type)
