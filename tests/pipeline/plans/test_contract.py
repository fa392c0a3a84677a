"""One suite for every method under every plan."""

import pytest

import alsh_spark
from alsh_spark.reading.sources import Sources
from tests.reference import assert_hashed, assert_promises, ids_of, lists_of, same_lists, searched

pytestmark = pytest.mark.usefixtures("eager_hashing")

PLANS = {
    "broadcast": {"plan": "broadcast"},
    "sharded": {"plan": "sharded", "nodes": 3},
    "routed": {"plan": "routed", "nodes": 3},
}
TARGET = 0.9


EVERYDAY = [("learned", "broadcast"), ("l2", "sharded"), ("sign", "routed"), ("learned", "routed")]
CASES = [
    pytest.param((method, plan), marks=() if (method, plan) in EVERYDAY else pytest.mark.thorough)
    for method in ("learned", "exact", "l2", "sign")
    for plan in PLANS
]


@pytest.fixture(scope="module", params=CASES, ids="-".join)
def outcome(request, world):
    method, plan = request.param
    values = {"method": method, "recall": TARGET, **PLANS[plan]}
    result = searched(Sources(world.users, world.items, world.seen), **values)
    assert result.report()["plan"]["name"] == plan
    if method != "exact":
        assert_hashed(result.report())
    lists = result.lists()
    return method, lists.schema, lists_of(lists), result.report()


def test_every_user_has_one_full_list_of_true_scores_best_first(outcome, world):
    method, _, lists, _ = outcome
    assert list(lists) == list(range(1200))
    recalls = assert_promises(list(lists.values()), world.scores, 10)
    assert recalls.mean() >= (1 if method == "exact" else TARGET)


def test_schema(outcome):
    expected = "struct<user_id:bigint,recommendations:array<struct<item_id:bigint,score:float>>>"
    assert outcome[1].simpleString() == expected


def test_users_who_have_seen_all_or_nearly_all_get_what_is_left(outcome):
    lists = outcome[2]
    assert lists[2] == []
    assert {item for item, _ in lists[3]} == {1498, 1499}


def test_reported_recall_is_that_of_the_output(outcome, world):
    _, _, lists, report = outcome
    true_mean = assert_promises(list(lists.values()), world.scores, 10).mean()
    low, high = report["recall"]["interval_95"]
    assert low - 0.01 <= true_mean <= high + 0.01
    assert report["recall"]["audited_users"] == 240


@pytest.mark.thorough
@pytest.mark.parametrize(
    "values", [{"method": "learned"}, {"method": "l2", "plan": "sharded", "nodes": 2}, {"nodes": 3}], ids=str
)
@pytest.mark.long_after(2)
def test_partitioning_does_not_change_the_output(world, values):
    def lists(users, items):
        found = alsh_spark.recommend(users, items, recall=0.7, **values)
        assert_hashed(alsh_spark.report_of(found))
        return lists_of(found)

    plain = lists(world.users, world.items)
    # Two of these five partitions are empty.
    shuffled = lists(world.users.repartition(5, world.users.id % 3), world.items.orderBy(world.items.id.desc()))
    assert same_lists(plain, shuffled)


@pytest.mark.thorough
@pytest.mark.parametrize(("id_type", "plan"), [("int", "broadcast"), ("string", "sharded"), ("string", "routed")])
def test_ids_keep_their_type_and_break_ties(spark, id_type, plan):
    ids = ["10", "0104257", " 9", "é", "9"] if id_type == "string" else [10, 2**31 - 1, -5, 0, 9]
    items = spark.createDataFrame([(id_, [1.0, 2.0]) for id_ in ids], f"id {id_type}, features array<double>")
    result = alsh_spark.recommend(items, items, k=9, ignore_warnings="collapsed-vectors", **PLANS[plan])
    assert result.dtypes == [("user_id", id_type), ("recommendations", f"array<struct<item_id:{id_type},score:float>>")]
    assert ids_of(result) == {id_: sorted(ids) for id_ in ids}


@pytest.mark.thorough_after(1)
@pytest.mark.parametrize("values", [{}, {"method": "l2", "plan": "sharded", "nodes": 5}, {"nodes": 2}], ids=str)
def test_no_users_give_no_rows_if_that_is_meant(tiny, values):
    assert (
        alsh_spark.recommend(tiny.users.limit(0), tiny.items, ignore_warnings="empty-input", **values).collect() == []
    )


@pytest.mark.thorough
@pytest.mark.parametrize("plan", ["auto", "sharded"])
def test_more_nodes_than_items(tiny, plan):
    lists = alsh_spark.recommend(tiny.users, tiny.items, k=2, method="sign", plan=plan, nodes=5, tables=40)
    assert lists_of(lists) == tiny.top_two


@pytest.mark.thorough_after(1)
@pytest.mark.parametrize("plan", PLANS)
def test_scores_that_vanish_in_float32_still_rank(spark, plan):
    items = spark.range(3).selectExpr("id", "array(cast((id + 1) * 1e-25 as float)) as features")
    assert ids_of(alsh_spark.recommend(items.where("id = 0"), items, k=1, method="exact", **PLANS[plan])) == {0: [2]}
