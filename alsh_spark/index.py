"""Indexes that are built once and queried often, in one session or from storage."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.types import DataType, StructType

from alsh_spark.building.check import check
from alsh_spark.config.arguments import Ids, Layout, Location, Names, Rows
from alsh_spark.config.gates import split_gates
from alsh_spark.config.jobs import IndexJob, require_layout
from alsh_spark.config.keywords import LazyKeywords, QueryKeywords, SearchKeywords, UpdateKeywords
from alsh_spark.config.settings import Settings
from alsh_spark.config.signatures import LAZY_OPTIONS, QUERY_OPTIONS, SEARCH_OPTIONS, UPDATE_OPTIONS, takes_options
from alsh_spark.engine.lazy import lazy_lists, sql_function
from alsh_spark.engine.read import read
from alsh_spark.engine.run import run
from alsh_spark.engine.update import update
from alsh_spark.errors import InputError, SettingsError
from alsh_spark.index_format.edition import Edition
from alsh_spark.index_format.segments import SavedIndex
from alsh_spark.journal import Journal, gated, unwrap_task_errors
from alsh_spark.pipeline import explode
from alsh_spark.pipeline.plans.placed import BuiltIndex
from alsh_spark.publishing.claim import claim_folder
from alsh_spark.publishing.kinds import Kind
from alsh_spark.reading.sources import Sources
from alsh_spark.report.summary import header
from alsh_spark.report_keys import Report
from alsh_spark.spark.session import active_session
from alsh_spark.storage.catalog import name_parts
from alsh_spark.storage.results import report_at

if TYPE_CHECKING:
    from typing_extensions import Unpack

__all__ = ["Index", "build_index", "load_index"]

_SHOWN_RULES = ("group_col", "where", "quota_col", "item_bias_col", "item_weight_col")


class Index:
    """Items in their hash tables, ready for any users. Get one from `build_index` or `load_index`.

    Attributes:
        report: The settings, counts, measured recall and times of the latest build, update or query.
    """

    def __init__(self, edition: Edition, report: Report | None = None) -> None:
        self._edition = edition
        self._build_report = report or {}
        self.report = self._build_report

    def __repr__(self) -> str:
        held, settings = self._edition.outline, self._edition.outline.settings
        rules = "".join(f", {name}={getattr(settings, name)!r}" for name in _SHOWN_RULES if getattr(settings, name))
        return (
            f"<Index of {held.count:,} items with {held.space.dimensions} dimensions, "
            f"similarity={settings.similarity!r}, k={settings.k}, recall={settings.recall}{rules}>"
        )

    @property
    def _built(self) -> BuiltIndex:
        with unwrap_task_errors():
            return self._edition.built()

    @takes_options(QUERY_OPTIONS)
    def recommend(
        self,
        users: Rows,
        k: int | None = None,
        *,
        exclude: Rows | None = None,
        allow: Ids | None = None,
        deny: Ids | None = None,
        candidates: Rows | None = None,
        fallback: Ids | None = None,
        user_details: Rows | None = None,
        item_details: Rows | None = None,
        items: Rows | None = None,
        layout: Layout = "nested",
        **settings: "Unpack[QueryKeywords]",
    ) -> DataFrame:
        """Find every user's top k among the index's items.

        Recall is measured on these users. If the index does not suit them, this one call tunes again. A setting that
        is not given is taken from the build, except for `on_invalid`, `cold_users` and the kept columns.

        Args:
            users: One row per user, with an `id` and a vector in `features`.
            k: The length of each list. By default it is the k that the index was built with.
            exclude: Pairs of `user_id` and `item_id` that must not be recommended.
            allow: The ids of the only items that this call may recommend.
            deny: The ids of items that this call must not recommend.
            candidates: Pairs of `user_id` and `item_id`. Each user's list is then made of its own pairs alone.
            fallback: The ids of the items for users with no vector, best first.
            user_details: A table that is joined to the users by id. Any column that a setting names may be there.
            item_details: The same for the items, such as a table of titles for `keep_item_cols`.
            items: The items' rows. Only `keep_item_cols` needs them, since an index holds no other columns.
            layout: With `flat`, there is a row for each pair, with its `rank`.

        Returns:
            One row per user: `user_id, recommendations array<struct<item_id, score>>`, with the best item first.

        Raises:
            SettingsError: If a setting is unknown, or differs from one that the build has fixed.
            InputError: If an input lacks a column or holds an invalid row.

        Example:
            >>> index.recommend(users, exclude=seen).columns
            ['user_id', 'recommendations']
        """
        require_layout(layout)
        sources = Sources(
            users, items, exclude, allow, deny, candidates, fallback, user_details, item_details, index=self._built
        )
        with _asking(k, settings) as (journal, asked):
            result = run(journal, sources, asked)
        lists = result.lists()
        self.report = result.report()
        return result.with_report(lists, layout)

    @takes_options(LAZY_OPTIONS)
    def search(self, users: DataFrame, k: int | None = None, **settings: "Unpack[LazyKeywords]") -> DataFrame:
        """Give each row its top k, without running a Spark job. It suits streams and declarative pipelines.

        Nothing is tuned or audited, so recall is what the build reached for users like its own. The guard for each
        user and the index's rules apply. An invalid row fails the query. Under `on_invalid="skip"` its list is empty.

        Args:
            users: A batch or streaming DataFrame with an `id` and a vector in `features`. An id may come again.
            k: The length of each list. By default it is that of the build. A larger one is searched exactly.

        Returns:
            One row per row of `users`: `user_id, recommendations array<struct<item_id, score>>`.

        Raises:
            SettingsError: If the index has several nodes, or a cap on each item. `recommend` takes those.

        Example:
            >>> index.search(users, k=2).columns
            ['user_id', 'recommendations']
        """
        if not hasattr(users, "sparkSession"):
            raise InputError(f"users: search takes a Spark DataFrame, and not {type(users).__name__}. Use recommend.")
        with _asking(k, settings) as (journal, asked):
            return lazy_lists(journal, self._built, users, asked)

    @takes_options([option for option in LAZY_OPTIONS if not option.name.endswith(("_col", "_cols"))])
    def register(self, name: str, k: int | None = None, **settings: "Unpack[LazyKeywords]") -> None:
        """Make a SQL function for this session: `name(features)`, or `name(features, seen_ids)` to hide items.

        It returns `array<struct<item_id, score>>`, and searches as `search` does.

        Args:
            name: The function's name.
            k: The length of each list. By default it is that of the build.

        Raises:
            SettingsError: If `search` would refuse the index, or its rules need other columns of the users.

        Example:
            >>> index.register("top_items", k=2)
            >>> users.selectExpr("size(top_items(features)) as items").first().items
            2
        """
        if not (isinstance(name, str) and name and len(parts := name_parts(name)) == 1):
            raise SettingsError(f"name must be that of a function, such as top_items, and not {name!r}.")
        with _asking(k, settings) as (journal, asked):
            self._edition.spark.udf.register(parts[0], sql_function(journal, self._built, asked))

    @takes_options(UPDATE_OPTIONS)
    def update(
        self,
        items: Rows | None = None,
        remove: Ids | None = None,
        *,
        item_details: Rows | None = None,
        **settings: "Unpack[UpdateKeywords]",
    ) -> "Index":
        """Return an index with some items added, replaced or removed. This one stays as it is.

        The model and the tuning are kept. The report's `updates` says when building the index again would pay.

        Args:
            items: The items to add or to replace, with the columns that those of the build had.
            remove: The ids of the items to take out.
            item_details: A table that is joined to the items by id, for the columns that the index's rules name.

        Returns:
            The new index. Saved as a dated run beside the one that it came from, it writes only the changes.

        Raises:
            InputError: If a row is invalid, an id is in both inputs, or no item would be left.

        Example:
            >>> index.update(items.limit(1), remove=[30]).report["updates"]["removed"]
            1
        """
        sources = Sources(items=items, remove=remove, item_details=item_details)
        with _asking(None, settings) as (journal, asked):
            return Index(*update(journal, self._edition, self._build_report, sources, asked))

    def item_buckets(self) -> DataFrame:
        """Show which buckets each item is in. This is the paper's "explode" step.

        Returns:
            One row per item and bucket: `node, table, bucket, item_id`.

        Example:
            >>> index.item_buckets().columns
            ['node', 'table', 'bucket', 'item_id']
        """
        items = self._built.items
        rows = items.nodes.to_dataframe(explode.item_bucket_rows, _bucket_schema(items.id_type))
        return rows.withColumnRenamed("id", "item_id")

    @takes_options(QUERY_OPTIONS)
    def query_buckets(self, users: Rows, **settings: "Unpack[QueryKeywords]") -> DataFrame:
        """Show which bucket each user hashes to, in each table of each node.

        Args:
            users: One row per user, with an `id` and a vector in `features`.

        Returns:
            One row per user and table: `node, table, bucket, user_id`.

        Raises:
            InputError: If `users` lacks a column or holds an invalid row.

        Example:
            >>> index.query_buckets(users).columns
            ['node', 'table', 'bucket', 'user_id']
        """
        sources = Sources(users, index=self._built)
        with _asking(None, settings) as (journal, asked):
            request = read(journal, sources, asked)
            items, checked = check(request)
        schema = _bucket_schema(checked.vectors.id_type)
        rows = items.nodes.with_users(checked.partitioned(), explode.query_bucket_rows, schema)
        return rows.withColumnRenamed("id", "user_id")

    def save(
        self,
        path: Location,
        *,
        overwrite: bool = False,
        keep_runs: int | None = None,
        max_shrink: float | None = None,
        ignore_warnings: Names = (),
    ) -> None:
        """Store the index as Parquet, which `load_index` of this or any later release can open.

        Args:
            path: The folder to write.
            overwrite: Whether to replace an earlier index there, once this one has read back whole.
            keep_runs: If set, write a dated run under `path`, and keep this many runs.
            max_shrink: The share by which the items may have fallen since the index that is replaced. 0.2 if unset.
            ignore_warnings: The names of findings that are to stop nothing.

        Raises:
            OutputError: If `path` is taken, or cannot be written safely.
            ShrinkError: If the index that is replaced has far more items.

        Example:
            >>> index.save(folder / "index", overwrite=True)
        """
        job = IndexJob.of({"keep_runs": keep_runs, "max_shrink": max_shrink, "ignore_warnings": ignore_warnings})
        spark = self._edition.spark
        with (
            gated(job) as journal,
            claim_folder(spark, os.fspath(path), overwrite, (), job.keep_runs, kind=Kind.INDEX) as folder,
        ):
            self._edition.save(journal, folder, self._build_report or header(spark, journal))


@takes_options(SEARCH_OPTIONS)
def build_index(
    items: Rows,
    users: Rows,
    k: int = 10,
    *,
    exclude: Rows | None = None,
    allow: Ids | None = None,
    deny: Ids | None = None,
    **settings: "Unpack[SearchKeywords]",
) -> Index:
    """Build an index of the items, tuned for users like the given ones. Unlike `recommend`, it takes the items first.

    Args:
        items: One row per item, with an `id` and a vector in `features`.
        users: Users like those who will ask. They serve only to tune the index, and are not stored in it.
        k: The length of list to tune for.
        exclude: Pairs of `user_id` and `item_id` like those that queries will exclude. They too serve only to tune.
        allow: The ids of the only items to index.
        deny: The ids of items to leave out.

    Returns:
        The index, whose `report` gives the recall that was measured.

    Raises:
        SettingsError: If a setting is unknown or out of range.
        InputError: If an input lacks a column or holds an invalid row.

    Example:
        >>> index = alsh_spark.build_index(items, users, k=10, exclude=seen)
        >>> index.report["settings"]["k"]
        10
    """
    gates, values = split_gates(settings)
    with gated(gates) as journal:
        result = run(
            journal, Sources(users, items, exclude, allow, deny), Settings.of({**values, "k": k}), keeps_index=True
        )
    return Index(Edition.of(result.index), result.report())


def load_index(path: Location, spark: SparkSession | None = None) -> Index:
    """Open a saved index, after checking that all of it is there and undamaged.

    Args:
        path: The folder that `Index.save` or `alsh-spark index` wrote. For dated runs, the newest is opened.
        spark: The session to use. By default it is the active one.

    Returns:
        The index.

    Raises:
        InputError: If the index is missing, damaged, half-written or of a newer format.

    Example:
        >>> index.save(folder / "saved")
        >>> alsh_spark.load_index(folder / "saved").recommend(users).columns
        ['user_id', 'recommendations']
    """
    spark = spark or active_session()
    saved = SavedIndex.at(spark, os.fspath(path))
    edition = Edition.of(saved)
    edition.built()
    return Index(edition, report_at(spark, saved.folder))


@contextmanager
def _asking(k: int | None, keywords: Mapping[str, Any]) -> Iterator[tuple[Journal, Settings]]:
    """Provide a journal and the settings of a query, and judge its findings. With no k, it takes that of the build."""
    gates, values = split_gates(keywords)
    with gated(gates) as journal:
        yield journal, Settings.of_query(values if k is None else {**values, "k": k})


def _bucket_schema(id_type: DataType) -> StructType:
    return StructType().add("node", "integer").add("table", "integer").add("bucket", "long").add("id", id_type)
