"""A published run builds its nodes once and searches once, over Spark Connect too if the server has a cache."""

import pytest

import alsh_spark
from alsh_spark.pipeline.plans import sharded
from alsh_spark.shaping import bidding
from tests.conftest import CACHING


@pytest.fixture
def server_with_a_cache(spark, monkeypatch):
    for name, method in CACHING.items():
        monkeypatch.setattr(type(spark.range(1)), name, method)


@pytest.mark.each_spark
@pytest.mark.thorough
def test_nodes_are_built_once_and_the_fallback_searches_once(spark, tiny, tmp_path, monkeypatch, server_with_a_cache):
    def note(word):
        with open(tmp_path / "notes", "a") as notes:
            notes.write(f"{word} ")

    transform_items, search = sharded.transform_items, bidding.search

    def noted_search(*given):
        def noted(batches):
            for batch in batches:
                for _ in range(len(batch)):
                    note("list")
                yield batch

        lists = search(*given)
        return lists.mapInArrow(noted, lists.schema)

    monkeypatch.setattr(sharded, "transform_items", lambda *given: note("node") or transform_items(*given))
    monkeypatch.setattr(bidding, "search", noted_search)
    users = tiny.users.unionByName(spark.range(3, 4), allowMissingColumns=True)
    output = str(tmp_path / "lists")
    alsh_spark.publish(users, tiny.items, output=output, k=1, plan="sharded", nodes=2, cold_users="fallback")
    lists = {row.user_id: row.recommendations[0].item_id for row in spark.read.parquet(output).collect()}
    assert lists == {1: 10, 2: 20, 3: 10}
    assert sorted((tmp_path / "notes").read_text().split()) == ["list"] * len(lists) + ["node", "node"]
