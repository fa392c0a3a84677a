"""The four steps do what the paper says, and the plans move what they promise to."""

import gc
import os
import time

import numpy as np
import pytest
from chispa import assert_df_equality
from pyspark.sql import Window
from pyspark.sql import functions as F

import alsh_spark
from alsh_spark import InputError, api
from alsh_spark.pipeline import join, routing, shipping
from alsh_spark.pipeline.actions import own_errors
from alsh_spark.pipeline.node import Space
from alsh_spark.pipeline.plans import Load, shard_count
from alsh_spark.pipeline.search import join_buckets
from alsh_spark.settings import Settings
from tests.conftest import CONNECT
from tests.reference import ids_of, lists_of, vector_table


@pytest.mark.parametrize("values", [{"norm_ranges": 1, "nodes": 2}, {"norm_ranges": 4}], ids=str)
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
    batches = join._rebatched(iter(vector_table(vectors).to_batches(arriving)), Space(2), 7)
    found = [(rows["id"].to_pylist(), matrix.tolist()) for rows, matrix in batches]
    assert found == [(list(range(23))[at : at + 7], vectors[at : at + 7].tolist()) for at in (0, 7, 14, 21)]


def test_nodes_have_their_own_items_and_hashes_and_send_on_at_most_k_pairs(world):
    values = {"k": 4, "method": "l2", "nodes": 3, "hashes": 3, "tables": 2}
    run = api.start("items", world.users, world.items, (None, None, None), values)
    ids, projections = zip(*run.shelf.nodes.each(lambda n: (n.ids.to_pylist(), n.tables.projections)), strict=True)
    assert sorted(id_ for own in ids for id_ in own) == list(range(1500))
    assert len({own.tobytes() for own in projections}) == 3
    # This many users make two shares of them for each node.
    maxima = join_buckets(run.shelf, run.tuned, world.users, Load((1_500_000,)), 4, run.names)
    assert tuple(maxima.agg(F.count("*"), F.sum(F.size("recommendations"))).first()) == (1200 * 3, 1200 * 3 * 4)


def test_each_task_gets_a_partition_of_its_own(spark):
    tasks = spark.range(7).select(F.col("id").cast("int"))
    placed = tasks.repartition(7, routing._own_partition(F.col("id"), 7)).select("id", F.spark_partition_id())
    assert sorted(map(tuple, placed.collect())) == [(task, task) for task in range(7)]


@pytest.mark.parametrize(
    ("items", "values", "nodes"),
    [
        (50_000, {}, None),
        (2_000_000, {}, 3),
        (2_000_000, {"task_memory_mb": 8192}, None),
        (2_000_000, {"plan": "broadcast"}, None),
        (10, {"plan": "sharded"}, 1),
        (10, {"nodes": 4}, 4),
    ],
)
def test_auto_picks_the_plan_from_the_memory_budget(items, values, nodes):
    assert shard_count(Settings(**values), items, Space(64)) == nodes


def test_object_above_the_closure_limit_reaches_the_tasks(spark):
    if not CONNECT:
        pytest.skip("a broadcast variable has no such limit")
    import pyarrow as pa

    numbers = np.random.default_rng(0).integers(2**62, size=135 * 2**17)

    def look_up(shared, batches):
        for batch in batches:
            yield pa.record_batch([shared[-1 - batch["id"].to_numpy()]], names=["value"])

    found = shipping.map_with(numbers, spark.range(5), look_up, "value long").collect()
    assert sorted(row.value for row in found) == sorted(numbers[-5:])


def _drifting(frame, switch, change):
    """The rows of `frame`, which change once the file `switch` exists."""

    def rows(batches):
        for batch in batches:
            yield change(batch) if switch.exists() else batch

    return frame.mapInArrow(rows, frame.schema)


def test_items_that_change_after_tuning_are_refused(tiny, tmp_path):
    items = _drifting(tiny.items, tmp_path / "on", lambda batch: batch.slice(1))
    result = alsh_spark.recommend(tiny.users, items, nodes=2)
    (tmp_path / "on").touch()
    with pytest.raises(InputError, match="items: the input changed between two evaluations"), own_errors():
        result.collect()


def test_users_that_turn_invalid_after_their_check_are_refused(tiny, tmp_path):
    def spoil(batch):
        import pyarrow as pa

        return pa.record_batch(
            [batch["id"], pa.array([[float("nan"), 1]] * 2, batch["features"].type)], schema=batch.schema
        )

    result = alsh_spark.recommend(_drifting(tiny.users, tmp_path / "on", spoil), tiny.items)
    (tmp_path / "on").touch()
    with pytest.raises(InputError, match=r"users: the input changed .* NaN"), own_errors():
        result.collect()


def test_repeated_calls_leave_no_cached_data_or_broadcasts(spark, classic, tiny):
    def call():
        gc.collect()
        time.sleep(1.1)  # Py4J lets go of JVM objects once a second.
        classic._jvm.System.gc()
        return alsh_spark.recommend(tiny.users, tiny.items, k=2)

    cached, kept = classic._jsc.getPersistentRDDs().size(), call().where("user_id = 1")
    before = len(os.listdir(classic._temp_dir))
    for _ in range(5):
        assert lists_of(call()) == tiny.top_two
    assert classic._jsc.getPersistentRDDs().size() == cached
    assert len(os.listdir(classic._temp_dir)) <= before + 2
    assert lists_of(kept) == {1: tiny.top_two[1]}


def test_ml_vectors_and_odd_column_names(spark):
    from pyspark.ml.linalg import Vectors

    rows = [(1, Vectors.sparse(3, {2: 2.0})), (2, Vectors.dense([1.0, 0.0, 1.0]))]
    frame = spark.createDataFrame(rows, ["the id", "model.v`1"])
    names = {
        f"{side}_{role}_col": name
        for side in ("user", "item")
        for role, name in (("id", "The ID"), ("features", "model.v`1"))
    }
    assert lists_of(alsh_spark.recommend(frame, frame, **names)) == {1: [(1, 4.0), (2, 2.0)], 2: [(1, 2.0), (2, 2.0)]}


def test_exact_agrees_with_mllib(spark, cli, tmp_path):
    from pyspark.ml.recommendation import ALS

    rng = np.random.default_rng(0)
    rows = [(user, int(item), float(rng.integers(1, 6))) for user in range(40) for item in rng.permutation(60)[:15]]
    ratings = spark.createDataFrame(rows, "member int, film int, rating float")
    model = ALS(rank=4, maxIter=2, seed=0, userCol="member", itemCol="film", numUserBlocks=1, numItemBlocks=1).fit(
        ratings
    )
    theirs, ours = model.recommendForAllUsers(5), alsh_spark.recommend_for_all_users(model, 5, method="exact")
    assert ours.schema == theirs.schema
    expected = lists_of(theirs)
    assert np.allclose(list(lists_of(ours).values()), list(expected.values()), rtol=1e-5)

    model.save(str(tmp_path / "model"))
    assert (
        cli("recommend", "--als-model", tmp_path / "model", "-k", 5, "--recall", 1, "--output", tmp_path / "out")[0]
        == 0
    )
    assert ids_of(tmp_path / "out") == {user: [item for item, _ in pairs] for user, pairs in expected.items()}
