"""Users visit few nodes, and lose no more by it than the target allows."""

import numpy as np
import pytest

import alsh_spark
from alsh_spark.plans import base, routed
from tests.reference import assert_promises, factors, lists_of, true_scores, vector_table, write_table


@pytest.mark.thorough
@pytest.mark.parametrize("split", ["length", "direction"])
@pytest.mark.parametrize("recall", [0.95, 1])
def test_users_skip_most_nodes(spark, tmp_path, split, recall):
    users, items = factors(1500, 6000, unit_items=split == "direction")
    users[0] = 0
    frames = [spark.read.parquet(write_table(vector_table(v), tmp_path / str(len(v)))) for v in (items, users)]
    index = alsh_spark.build_index(*frames, nodes=5, recall=recall)
    if recall < 1:
        index.save(tmp_path / "index")
        index = alsh_spark.load_index(tmp_path / "index")
    lists = lists_of(index.recommend(frames[1]))
    assert assert_promises(list(lists.values()), true_scores(users, items), 10).mean() >= recall
    assert [item for item, _ in lists[0]] == list(range(10))
    plan = index.report["plan"]
    assert (plan["name"], plan["nodes"], plan["split"]) == ("routed", 5, split)
    assert plan["nodes_per_user"] < (2 if recall < 1 else 4)
    assert (
        np.bincount([row.node for row in index.item_buckets().select("node", "item_id").distinct().collect()]).max()
        < 1600
    )


@pytest.mark.thorough
@pytest.mark.parametrize("plan", ["auto", "sharded"])
def test_each_node_is_built_once(world, classic, tmp_path, monkeypatch, plan):
    real = base.exploding_step

    def counting(*arguments):
        def step(node):
            with open(tmp_path / "builds", "a") as log:
                print(node.number, file=log)
            return real(*arguments)(node)

        return step

    for module in (base, routed):
        monkeypatch.setattr(module, "exploding_step", counting)
    lists = alsh_spark.recommend(world.users, world.items, plan=plan, nodes=3)
    assert lists.count() == lists.count() == 1200
    assert sorted((tmp_path / "builds").read_text().split()) == ["0", "1", "2"]
