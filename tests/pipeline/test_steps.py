"""The four steps do what the paper says, and the plans move what they promise to."""

import numpy as np
import pytest
from chispa import assert_df_equality
from pyspark.sql import Window
from pyspark.sql import functions as F

import alsh_spark
from alsh_spark.core.search.node import VectorSpace
from alsh_spark.pipeline import PartitionedUsers, join, transform
from alsh_spark.reading.sources import Sources
from tests.reference import searched, vector_table

pytestmark = pytest.mark.usefixtures("eager_hashing")


@pytest.mark.thorough
@pytest.mark.parametrize("values", [{"norm_ranges": 1, "plan": "sharded", "nodes": 2}, {"norm_ranges": 4}], ids=str)
def test_kernel_returns_what_an_equi_join_and_a_top_k_return(world, values):
    users, items = world.users.where("id between 10 and 109"), world.items.where("id >= 900")
    index = alsh_spark.build_index(items, users, k=3, method="l2", hashes=4, tables=4, **values)
    met = index.query_buckets(users).join(index.item_buckets(), ["node", "table", "bucket"])
    product = F.aggregate(F.zip_with("q", "x", lambda a, b: a * b), F.lit(0.0), lambda a, b: a + b)
    joined = (
        met.select("user_id", "item_id")
        .distinct()
        .join(users.toDF("user_id", "q"), "user_id")
        .join(items.toDF("item_id", "x"), "item_id")
        .withColumn("place", F.row_number().over(Window.partitionBy("user_id").orderBy(product.desc())) - 1)
        .where("place < 3")
    )
    kernel = index.recommend(users).select("user_id", F.posexplode("recommendations.item_id").alias("place", "item_id"))
    # A node fills in by exact search for a user who meets fewer than k of its items, so those are left out.
    per_node = met.groupBy("user_id", "node").agg(F.count_distinct("item_id").alias("met")).where("met >= 3")
    full = [user for user, nodes in per_node.groupBy("user_id").count().collect() if nodes == values.get("nodes", 1)]
    assert len(full) >= 50
    kernel, joined = (frame.where(F.col("user_id").isin(full)).select(kernel.columns) for frame in (kernel, joined))
    assert_df_equality(kernel, joined, ignore_row_order=True, ignore_nullable=True)
    # With few tables some answers are missed, so this is not merely the exact search agreeing with itself.
    assert index.report["recall"]["mean"] < 1


@pytest.mark.parametrize("arriving", [1, 3, 7, 50])
def test_users_keep_their_own_vectors_however_spark_cuts_its_batches(arriving):
    vectors = np.arange(46, dtype=np.float32).reshape(23, 2)
    batches = transform._rebatched(iter(vector_table(vectors).to_batches(arriving)), VectorSpace(2), 7)
    found = [(rows["id"].to_pylist(), matrix.tolist()) for rows, matrix in batches]
    assert found == [(list(range(23))[at : at + 7], vectors[at : at + 7].tolist()) for at in (0, 7, 14, 21)]


def test_nodes_have_their_own_items_and_hashes_and_send_on_at_most_k_pairs(world):
    values = {"k": 4, "method": "l2", "plan": "sharded", "nodes": 3, "hashes": 3, "tables": 2}
    result = searched(Sources(world.users, world.items), **values)
    nodes, spec = result.index.items.nodes, result.spec
    ids, projections = zip(*nodes.collect(lambda n: (n.ids.to_pylist(), n.tables.projections)), strict=True)
    assert sorted(id_ for own in ids for id_ in own) == list(range(1500))
    assert len({own.tobytes() for own in projections}) == 3
    # This many users make two shares of them for each node.
    maxima = nodes.with_users(
        PartitionedUsers("users", world.users, (1_500_000,)),
        lambda node, rows: join.join_buckets(transform.transform_users(rows, node, 4), node, spec, spec.send),
        spec.schema,
    )
    assert tuple(maxima.agg(F.count("*"), F.sum(F.size("recommendations"))).first()) == (1200 * 3, 1200 * 3 * 4)
