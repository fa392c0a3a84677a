"""Queries that run no Spark job: `search`, on streams too, and the SQL function."""

import numpy as np
import pyarrow.parquet as pq
import pytest
from pyspark.ml.functions import array_to_vector
from pyspark.sql import functions as F

import alsh_spark
from alsh_spark import SettingsError
from alsh_spark.core.search.find import EVERYONE
from alsh_spark.spark.transport import shipping
from tests.conftest import CONNECT, ROOT
from tests.reference import assert_promises, ids_of, lists_of, same_lists, vector_table

pytestmark = pytest.mark.usefixtures("eager_hashing")


@pytest.fixture(scope="module")
def index(tiny):
    return alsh_spark.build_index(tiny.items, tiny.users, k=2)


def test_sql_function_with_and_without_seen_items(spark, tiny, index):
    index.register("top_items")
    tiny.users.createOrReplaceTempView("askers")
    assert lists_of(spark.sql("SELECT id, top_items(features) FROM askers")) == tiny.top_two
    hidden = spark.sql("SELECT id, top_items(features, if(id = 1, array(10, null, 99), null)) FROM askers")
    assert ids_of(hidden) == {1: [20, 30], 2: [20, 30]}


def test_a_stream_goes_on_from_its_checkpoint(spark, tiny, index, tmp_path):
    (tmp_path / "in").mkdir()
    users = spark.readStream.schema(tiny.users.schema).parquet(str(tmp_path / "in"))
    for number, asked in enumerate([index, index.update(remove=[10])]):
        pq.write_table(vector_table([[1, 0]], [number]), tmp_path / "in" / f"{number}.parquet")
        writer = asked.search(users).writeStream.option("checkpointLocation", str(tmp_path / "checkpoint"))
        writer.trigger(availableNow=True).start(str(tmp_path / "out")).awaitTermination()
    assert ids_of(spark.read.parquet(str(tmp_path / "out"))) == {0: [10, 20], 1: [20, 30]}


def test_search_runs_no_job_and_needs_no_schema(spark, tiny, index, monkeypatch):
    updated, users = index.update(remove=[30]), tiny.users.select("*")

    def refuse(*_):
        raise RuntimeError("not in a query function")

    with monkeypatch.context() as patch:
        patch.setattr(type(users), "schema", property(refuse))
        if CONNECT:
            for call in ("_analyze", "_execute_and_fetch_as_iterator"):
                patch.setattr(type(spark.client), call, refuse)
            lists = updated.search(users)
        else:
            spark.sparkContext.setJobGroup("lazy", "")
            lists = updated.search(users)
            assert not spark.sparkContext.statusTracker().getJobIdsForGroup("lazy")
            spark.sparkContext.setLocalProperty("spark.jobGroup.id", None)
    assert ids_of(lists) == {1: [10, 20], 2: [20, 10]}


@pytest.mark.thorough
@pytest.mark.each_spark
def test_a_bad_vector_fails_the_query_or_gets_an_empty_list(spark, index):
    vectors = [[1.0, 0.0], None, [], [1.0], [float("nan"), 0.0], [None, 1.0], [1e30, 0.0]]
    users = spark.createDataFrame(list(enumerate(vectors)), "id int, features array<double>")
    assert ids_of(index.search(users, on_invalid="skip")) == {0: [10, 20]} | {user: [] for user in range(1, 7)}
    assert ids_of(index.search(users.where("id < 3"), cold_users="empty")) == {0: [10, 20], 1: [], 2: []}
    with pytest.raises(Exception, match="the row of '3' has a vector of other than 2 values"):
        index.search(users.where("id = 3")).collect()
    with pytest.raises(Exception, match="must be an array of item ids"):
        index.search(users.where("id = 0").withColumn("seen", F.array(F.lit("10"))), seen_col="seen").collect()


RULES = [
    {"group_col": "land", "user_bias_col": "bias", "similarity": "cosine", "quota_col": "genre", "quota": 2},
    {"where": "item.day <= user.day AND array_contains(item.tags, user.land) AND user.id > 4", "diversity": 0.5},
    {"quota_col": "tags", "quota": 2, "similarity": "euclidean", "min_score": -2.0, "group_col": "tags"},
]


@pytest.mark.thorough
@pytest.mark.parametrize("rules", [pytest.param(RULES[1], marks=pytest.mark.each_spark), *RULES[::2]], ids=str)
def test_search_agrees_with_recommend_under_the_rules(world, rules):
    more = [
        "cast(id % 3 as double) as land",
        "id % 7 / 4 as bias",
        "id % 5 as genre",
        "array(id % 3, 3 + id % 4) as tags",
    ]
    more += ["if(id % 11 = 0, null, date_add(date'2030-01-01', cast(id % 30 as int))) as day", "array(id, 105) as seen"]
    users, items = world.users.where("id < 80").selectExpr("*", *more), world.items.selectExpr("*", *more)
    if "item_bias_col" not in rules:
        items = items.drop("bias")
    if "user_bias_col" not in rules:
        users = users.drop("bias")
    index = alsh_spark.build_index(items, users, 6, method="exact", seen_col="seen", **rules)
    expected = lists_of(index.recommend(users))
    assert same_lists(lists_of(index.search(users)), expected) and any(expected.values())
    if "quota_col" in rules:
        with pytest.raises(SettingsError, match=r"Use index\.search or"):
            index.register("refused")


@pytest.mark.thorough
@pytest.mark.each_spark
def test_what_the_build_was_not_tuned_for_is_searched_exactly(world, monkeypatch):
    # Over Connect, the index then travels as a large one does.
    monkeypatch.setattr(shipping, "CLOSURE_BYTES", 1000)
    index = alsh_spark.build_index(world.items, world.users, 5, recall=0.8, method="sign")
    seen = world.seen.groupBy(F.col("user_id").alias("id")).agg(F.collect_list("item_id").alias("seen"))
    users = world.users.join(seen, "id", "left").withColumn("features", array_to_vector("features"))

    def recalls(scores, k, **settings):
        return assert_promises(list(lists_of(index.search(users, k, **settings)).values()), scores, k)

    assert 0.8 <= recalls(world.all_scores, 5).mean() < 1
    assert recalls(world.all_scores, 20).min() == 1
    assert recalls(world.scores, 5, seen_col="seen")[np.isinf(world.scores).any(axis=1)].min() == 1


@pytest.mark.thorough
def test_an_index_of_several_nodes_names_recommend(spark, tiny):
    index = alsh_spark.load_index(ROOT / "tests" / "fixtures" / "index-v1")
    for call in (lambda: index.search(tiny.users), lambda: index.register("refused")):
        with pytest.raises(SettingsError, match=r"fits one host.*index\.recommend"):
            call()


@pytest.mark.thorough
def test_a_rule_that_one_row_cannot_keep_is_refused_by_name(tiny):
    index = alsh_spark.build_index(tiny.items, tiny.users, 1, max_users_per_item=1)
    for call in (lambda: index.search(tiny.users), lambda: index.register("refused")):
        with pytest.raises(SettingsError, match=r"cannot apply max_users_per_item\. Use index\.recommend"):
            call()


@pytest.mark.thorough
def test_user_lists_that_were_tuned_without_todays_guard_are_searched_exactly(spark):
    index = alsh_spark.load_index(ROOT / "tests" / "fixtures" / "release-0.4.0" / "index-user-lists")
    assert index._built.tuning.heavy_history == EVERYONE
