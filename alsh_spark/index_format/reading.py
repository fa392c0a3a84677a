"""Opening the nodes of a saved index. Each is checked against its checksum before any user is searched."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import to_arrow_schema

from alsh_spark.config.settings import Settings
from alsh_spark.core.data.buckets import Buckets
from alsh_spark.core.data.lookup import to_numbers
from alsh_spark.core.data.terms import Term, item_column
from alsh_spark.core.methods.cells.probes import Balls, Rule
from alsh_spark.core.routing.router import Router
from alsh_spark.core.search.node import Node, VectorSpace, as_arrays, checksum
from alsh_spark.errors import AlshError, InputError
from alsh_spark.index_format import fields, migration
from alsh_spark.journal import unwrap_task_errors
from alsh_spark.pipeline.held import node_holding
from alsh_spark.pipeline.plans.base import Plan, Tuning
from alsh_spark.pipeline.plans.broadcast import Broadcast
from alsh_spark.pipeline.plans.placed import BuiltIndex, PlacedItems
from alsh_spark.pipeline.plans.routed import Routed
from alsh_spark.pipeline.plans.sharded import Sharded
from alsh_spark.spark.collecting import collect_arrow
from alsh_spark.spark.failures import error_summary, is_unreadable_file
from alsh_spark.spark.reuse import Ending
from alsh_spark.spark.transport import shuffle
from alsh_spark.storage.stores import escape_glob

Manifest = dict[str, Any]


@contextmanager
def naming_damage(path: str) -> Iterator[None]:
    """Raise `InputError` if Spark cannot read the files of the index at this path."""
    try:
        with unwrap_task_errors():
            yield
    except AlshError:
        raise
    except Exception as error:
        if is_unreadable_file(error) or isinstance(error, AnalysisException):
            raise damaged(path, f"its files cannot be read ({error_summary(error)})") from error
        raise


def space_of(manifest: Manifest) -> VectorSpace:
    """Return the space of an index, from the manifest of one of its nodes."""
    terms = [Term(**fields.from_stored(term, fields.TERM)) for term in manifest.get("terms", ())]
    return VectorSpace(**fields.from_stored(manifest["space"], fields.SPACE), terms=terms)


def held_ids(spark: SparkSession, path: str, with_categories: bool) -> DataFrame:
    """Return what `PlacedItems.held_ids` would, without reading a vector."""
    rows = migration.without_guests(_part(spark, path, "items"))
    return rows.select(F.col("item_id").alias("id"), *["category"] * with_categories)


def read_nodes(
    spark: SparkSession, path: str, manifests: list[Manifest], ending: Ending, awaits_changes: bool
) -> BuiltIndex:
    """Open a whole index. One that `awaits_changes` cannot be searched yet, since those make its tables anew."""
    shared = migration.migrated_manifest(manifests[0])
    space = space_of(shared)
    frames = {"items": _part(spark, path, "items", *map(item_column, range(len(space.terms))))}
    frames |= {part: _part(spark, path, part) for part in ("buckets", "parameters")}
    empty = {part: to_arrow_schema(frame.schema).empty_table() for part, frame in frames.items()}
    router = _read_router(spark, path, shared["model"]) if "model" in shared else None
    maps = fields.to_stored(router, fields.MAPS) if router and router.are_tables else {}

    def assemble(number: int, parts: shuffle.Parts) -> Node:
        try:
            node = _node_of(
                number, {part: parts.pop(part, [empty[part]]) for part in empty}, space, manifests[number], maps
            )
        except (ValueError, KeyError, IndexError, TypeError):
            raise damaged(path, f"node {number} lacks rows") from None
        if node is None:
            raise damaged(path, f"node {number} does not match its checksum")
        assert node.tables is not None
        return node if awaits_changes else replace(node, tables=node.tables.restored(node.catalogue))

    nodes: Plan
    if shared["plan"] == "broadcast":
        nodes = Broadcast(spark, assemble(0, {part: [collect_arrow(frame)] for part, frame in frames.items()}))
    else:
        items, buckets, parameters = (shuffle.to_parts(frame, part) for part, frame in frames.items())
        parts = items.union(buckets).union(parameters)
        node_bytes = space.index_bytes(shared["items"]) / shared["nodes"]
        if router is None and "router" not in shared:
            nodes = Sharded(shared["nodes"], parts, assemble, ending=ending, node_bytes=node_bytes)
        else:
            nodes = Routed(shared["nodes"], parts, assemble, router, ending=ending, node_bytes=node_bytes, space=space)
            nodes = nodes if router is not None else migration.with_a_router(nodes, shared)
            nodes = nodes if awaits_changes else migration.with_todays_cells(nodes, shared)
        nodes = nodes if awaits_changes else nodes.stored()
    ids = frames["items"].select(F.col("item_id").alias("id"))
    placed = PlacedItems(nodes, space, shared["items"], ids, ids.schema["id"].dataType, "the index was saved with it")
    tuning = Tuning(**fields.from_stored(shared["tuned"], fields.TUNING))
    settings, id_lists = Settings(**shared["settings"]), read_id_lists(spark, path, shared)
    return BuiltIndex(placed, tuning, settings, shared.get("changed_items", 0), id_lists, shared.get("flaw"))


def read_id_lists(spark: SparkSession, path: str, manifest: Manifest) -> dict[str, pa.Array]:
    """Return the `allow` and `deny` that an index was built with."""
    lists = {}
    for name, stored_checksum in manifest.get("id_lists", {}).items():
        lists[name] = collect_arrow(_part(spark, path, name))["item_id"].combine_chunks().sort()
        if checksum(as_arrays(lists[name])) != stored_checksum:
            raise damaged(path, f"its {name} list does not match its checksum")
    return lists


def _part(spark: SparkSession, path: str, part: str, *more: str) -> DataFrame:
    rows = spark.read.parquet(f"{escape_glob(path)}/part={part}")
    columns = [name for name in fields.COLUMNS[part] if name in rows.columns or name not in fields.OPTIONAL_COLUMNS]
    return rows.select("node", *columns, *more, *(migration.columns_of(rows) if part == "items" else ()))


def _read_router(spark: SparkSession, path: str, model: dict[str, Any]) -> Router:
    rows = collect_arrow(_part(spark, path, "model")).sort_by("bucket")
    try:
        arrays = {
            name: pc.list_flatten(rows["values"].filter(pc.equal(rows["name"], name)))
            .to_numpy()
            .astype(dtype)
            .reshape(shape)
            for name, (dtype, shape) in model["arrays"].items()
        }
    except ValueError:
        raise damaged(path, "its model lacks rows") from None
    if checksum(list(arrays.values())) != model["checksum"]:
        raise damaged(path, "its model does not match its checksum")
    balls = Balls(**fields.from_stored({name: arrays.pop(name) for name in fields.BALLS}, fields.BALLS))
    rule = model["rule"] and Rule(**fields.from_stored(model["rule"], fields.RULE))
    others = fields.from_stored(arrays, fields.ROUTER_ARRAYS)
    return Router(model["by"], balls, are_tables=model["are_tables"], rule=rule, **others)


def read_manifests(spark: SparkSession, path: str) -> list[Manifest]:
    """Return each node's manifest, in node order, once it is clear that all are there and undamaged."""
    try:
        rows = spark.read.parquet(f"{escape_glob(path)}/part=manifest").select("text").collect()
    except AnalysisException as error:
        raise InputError(
            f"index: {path} has no readable manifest, so it is missing, half-written, damaged or no index."
        ) from error
    try:
        manifests = sorted((json.loads(row.text) for row in rows), key=lambda manifest: manifest.get("node", 0))
        version = max(manifest["format_version"] for manifest in manifests)
    except (ValueError, KeyError, TypeError, AttributeError):
        raise damaged(path, "its manifest cannot be parsed") from None
    if version > fields.FORMAT_VERSION:
        raise InputError(
            f"index: {path} has format version {version}, and this release reads up to {fields.FORMAT_VERSION}. "
            "Upgrade alsh-spark."
        )
    if any(manifest.pop("manifest_checksum", None) != fields.manifest_checksum(manifest) for manifest in manifests):
        raise damaged(path, "its manifest does not match its checksum")
    if [manifest["node"] for manifest in manifests] != list(range(manifests[0]["nodes"])):
        raise damaged(path, f"it has {len(manifests)} of {manifests[0]['nodes']} nodes")
    return manifests


def _node_of(
    number: int, parts: shuffle.Parts, space: VectorSpace, manifest: dict[str, Any], maps: dict[str, Any]
) -> Node | None:
    """Put a node together from its rows of each part, or return None if they do not match their checksum.

    `maps` are the model's, for cells that have none of their own.
    """
    tables = [rows.rename_columns(["node", "id", *rows.column_names[2:]]) for rows in parts.pop("items")]
    guests = migration.guests_among(tables)
    node = node_holding(number, tables, space, np.array(manifest.get("duplicated", []), int))

    rows = {part: pa.concat_tables(own) for part, own in parts.items()}
    bucket_rows = rows["buckets"].sort_by([("table", "ascending"), ("bucket", "ascending")])
    members = to_numbers(bucket_rows["item_ids"], node.ids)
    buckets = Buckets(bucket_rows["table"].to_numpy(), bucket_rows["bucket"].to_numpy(), members)

    flattened = dict(zip(rows["parameters"]["name"].to_pylist(), rows["parameters"]["values"], strict=True))
    shapes = manifest["arrays"].items()
    arrays = {name: flattened[name].values.to_numpy().astype(dtype).reshape(shape) for name, (dtype, shape) in shapes}
    if fields.node_checksum(node, buckets, arrays.values(), guests) != manifest["checksum"]:
        return None
    parameters = {name: array if array.shape else array.item() for name, array in arrays.items()}
    parameters = migration.migrated_parameters(parameters, manifest)
    table_class, names = fields.TABLES[manifest["layout"]]
    parameters = {name: value for name, value in maps.items() if name in names} | parameters
    hashed = table_class(buckets, **fields.from_stored(parameters, names | fields.GUARD))
    return migration.migrated_node(replace(node, tables=hashed), manifest, guests)


def damaged(path: str, how: str) -> InputError:
    """Return the error for an index that is not as it was written."""
    return InputError(f"index: {path} is damaged or half-written: {how}. Build it again.")
