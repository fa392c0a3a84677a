"""Getting data into tasks, and leaving nothing behind."""

import gc
import os
import time

import numpy as np
import pytest
from pyspark.sql import functions as F

import alsh_spark
from alsh_spark.spark.transport import shipping, shuffle
from tests.conftest import CONNECT
from tests.reference import lists_of


def test_each_task_gets_a_partition_of_its_own(spark):
    tasks = spark.range(7).select(F.col("id").cast("int"))
    placed = tasks.repartition(7, shuffle._own_partition(spark, F.col("id"), 7)).select("id", F.spark_partition_id())
    assert sorted(map(tuple, placed.collect())) == [(task, task) for task in range(7)]


def test_object_above_the_closure_limit_reaches_the_tasks(spark):
    if not CONNECT:
        pytest.skip("a broadcast variable has no such limit")
    import pyarrow as pa

    numbers = np.random.default_rng(0).integers(2**62, size=135 * 2**17)

    def look_up(shared, batches):
        for batch in batches:
            yield pa.record_batch([shared[-1 - batch["id"].to_numpy()]], names=["value"])

    found = shipping.map_with_value(numbers, spark.range(5), look_up, "value long").collect()
    assert sorted(row.value for row in found) == sorted(numbers[-5:])


@pytest.mark.each_spark
@pytest.mark.thorough
def test_repeated_calls_leave_no_cached_data_or_broadcasts(spark, classic, tiny):
    def call():
        gc.collect()
        time.sleep(1.1)  # Py4J lets go of JVM objects once a second.
        classic._jvm.System.gc()
        return alsh_spark.recommend(tiny.users, tiny.items, k=2)

    cached, kept = set(classic._jsc.getPersistentRDDs()), call().where("user_id = 1")
    before = len(os.listdir(classic._temp_dir))
    for _ in range(5):
        assert lists_of(call()) == tiny.top_two
    assert set(classic._jsc.getPersistentRDDs()) <= cached
    assert len(os.listdir(classic._temp_dir)) <= before + 2
    assert lists_of(kept) == {1: tiny.top_two[1]}


@pytest.mark.each_spark
@pytest.mark.thorough
@pytest.mark.parametrize("as_on_a_cluster", [False, True])
def test_workers_map_one_private_file(spark, classic, monkeypatch, as_on_a_cluster):
    import pyarrow as pa

    monkeypatch.setattr(shipping, "is_local", lambda _: not as_on_a_cluster)
    numbers = np.arange(5 * 2**20)

    def look(shared, batches):
        address = shared.__array_interface__["data"][0]
        with open("/proc/self/maps") as maps:
            spans = [(line.split(), *(int(end, 16) for end in line.split()[0].split("-"))) for line in maps]
        (path,) = [words[-1] for words, start, end in spans if start <= address < end]
        facts = [[path], [os.stat(path).st_mode & 0o777], [shared.flags.writeable], [int(shared.sum())]]
        yield pa.record_batch(facts, names=["path", "mode", "writable", "sum"])

    def facts():
        schema = "path string, mode long, writable boolean, sum long"
        return set(shipping.map_with_value(numbers, spark.range(0, 4, 1, 4), look, schema).collect())

    if not os.path.exists("/proc/self/maps"):
        pytest.skip("needs Linux")
    ((path, *rest),) = facts()
    assert rest == [0o600, False, numbers.sum()]
    for _ in range(8):
        gc.collect()
        classic._jvm.System.gc()
        if facts() and not os.path.exists(path):
            break
        time.sleep(1.1)
    assert not os.path.exists(path)
