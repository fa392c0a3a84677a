"""The pipeline from end to end: tune, explode, audit, and search."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import ArrayType, DataType, FloatType, StructType

from alsh_spark.core import audit as recall
from alsh_spark.core import tuning
from alsh_spark.core.arrays import Array
from alsh_spark.core.costs import batch_users
from alsh_spark.core.search import search as search_node
from alsh_spark.pipeline import transform
from alsh_spark.pipeline.explode import explode_items
from alsh_spark.pipeline.join import node_maxima
from alsh_spark.pipeline.node import Node, Space
from alsh_spark.pipeline.plans import Load, Nodes, pinned
from alsh_spark.pipeline.reduce import reduce_maxima
from alsh_spark.pipeline.sample import Sample, history_of
from alsh_spark.settings import Settings


@dataclass(frozen=True)
class Shelf:
    """A catalogue as its nodes hold it."""

    nodes: Nodes
    space: Space
    items: int
    ids: DataFrame
    """The items' `id` column."""

    @property
    def id_type(self) -> DataType:
        """The type of the items' ids."""
        return self.ids.schema["id"].dataType


@dataclass(frozen=True)
class Tuned:
    """What a catalogue's tables were tuned for, and how they are to be searched."""

    k: int
    with_exclusions: bool
    heavy_history: float
    seconds_per_user: float
    """The cost model's estimate, on one core."""


@dataclass(frozen=True)
class Audit:
    """The recall of each audited user, and what the search cost."""

    user_ids: list[Any]
    recalls: Array
    history: Array
    pairs_scored: int
    knobs: dict[str, Any]


def search(shelf: Shelf, tuned: Tuned, users: DataFrame, load: Load, k: int, names: tuple[str, str]) -> DataFrame:
    """Each user's top k. `names` are the output's id columns, the user's and then the item's."""
    maxima = join_buckets(shelf, tuned, users, load, k, names)
    return reduce_maxima(maxima, shelf.nodes.count, k, shelf.space.users_name)


def join_buckets(shelf: Shelf, tuned: Tuned, users: DataFrame, load: Load, k: int, names: tuple[str, str]) -> DataFrame:
    """One row per user and node, with the user's top k there."""
    pair = StructType().add(names[1], shelf.id_type).add("score", FloatType())
    schema = StructType().add(names[0], users.schema["id"].dataType).add("recommendations", ArrayType(pair))
    work = partial(node_maxima, k=k, heavy_history=tuned.heavy_history, names=names)
    return shelf.nodes.with_users(users, load, work, schema)


def attach_seen(users: DataFrame, pairs: DataFrame | None) -> DataFrame:
    """Users with the items of their (user, item) pairs added to their `seen` lists."""
    if pairs is None:
        return users
    # Grouped in the JVM: handing single pairs to Arrow costs Spark more than this whole shuffle.
    lists = pairs.groupBy(F.col("user").alias("id")).agg(F.collect_list("item").alias("paired"))
    seen = F.coalesce(F.concat("seen", "paired"), "seen", "paired") if "seen" in users.columns else F.col("paired")
    return users.join(lists, "id", "left").withColumn("seen", seen).drop("paired")


def tune(shelf: Shelf, sample: Sample, settings: Settings, users: int) -> tuple[Shelf, Tuned]:
    """Explode the items into the cheapest tables that reach the recall target on the sample."""
    fitting, probes = sample.fitting, sample.tuning
    batch, is_remote = batch_users(shelf.space.width, settings.k), shelf.nodes.name == "sharded"

    def survey(node: Node) -> tuple[tuning.Survey, int]:
        vectors, queries = transform.user_vectors(fitting, node.space), transform.queries(probes, node)
        found = tuning.survey(node.catalogue, vectors, queries, settings, node.number, users, batch)
        return found, node.fingerprint() if is_remote else 0

    surveys, fingerprints = zip(*shelf.nodes.each(survey), strict=True)
    history = history_of(probes)
    choice = tuning.choose(surveys, history, settings)
    builders, effort = [node.candidates[choice.name].build for node in surveys], choice.effort
    nodes = pinned(shelf.nodes, list(fingerprints))
    nodes = nodes.then(lambda node: explode_items(node, builders[node.number], effort))
    tuned = Tuned(
        settings.k, "seen" in probes.column_names, tuning.heavy_history(history), choice.nanoseconds_per_user / 1e9
    )
    return replace(shelf, nodes=nodes), tuned


def audit(shelf: Shelf, tuned: Tuned, sample: Sample, k: int) -> Audit:
    """Run the real search beside the exact one, for users that neither fitting nor tuning saw."""
    probes = sample.audit

    def compare(node: Node) -> tuple[recall.Comparison, dict[str, Any]]:
        assert node.tables is not None
        queries = transform.queries(probes, node)
        found = search_node(node.catalogue, queries, k, node.tables, tuned.heavy_history)
        knobs = {"layout": node.tables.name, **node.tables.knobs()}
        return recall.Comparison.of(found, search_node(node.catalogue, queries, k)), knobs

    comparisons, knobs = zip(*shelf.nodes.each(compare), strict=True)
    scored = sum(node.pairs_scored for node in comparisons)
    return Audit(probes["id"].to_pylist(), recall.user_recalls(comparisons, k), history_of(probes), scored, knobs[0])
