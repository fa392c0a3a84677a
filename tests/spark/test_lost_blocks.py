"""Whatever an executor holds can be computed again."""

import pytest

import alsh_spark
from tests.conftest import CONNECT
from tests.reference import factors, lists_of, vector_table, write_table

pytestmark = [pytest.mark.thorough, pytest.mark.skipif(CONNECT, reason="only classic Spark can drop its blocks")]


@pytest.fixture
def lose_blocks(spark):
    """Returns a function that drops the cached blocks, and the files of the shuffles that the test has run."""
    context = spark.sparkContext._jsc.sc()
    first = context.newShuffleId()

    def lose():
        for rows in list(spark.sparkContext._jsc.getPersistentRDDs().values()):
            rows.unpersist(True)
        shuffles = range(first + 1, context.newShuffleId())
        assert shuffles
        for shuffle in shuffles:
            context.cleaner().get().doCleanupShuffle(shuffle, True)

    return lose


def test_a_cap_outlasts_its_blocks(lose_blocks):
    lists = alsh_spark.recommend(*factors(60, 40), 3, max_users_per_item=6)
    before = lists_of(lists.select("*"))
    lose_blocks()
    assert lists_of(lists.select("*")) == before


def test_an_updated_index_outlasts_its_blocks(spark, tmp_path, lose_blocks):
    users, items = factors(30, 200)
    added = spark.read.parquet(write_table(vector_table(items)[150:], tmp_path / "added"))
    index = alsh_spark.build_index(items[:150], users, nodes=2).update(added, remove=[3])
    before = lists_of(index.recommend(users))
    lose_blocks()
    assert lists_of(index.recommend(users)) == before
