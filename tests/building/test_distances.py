"""Euclidean distance against brute force, far from the origin, and an audit that sees what rounding costs."""

import numpy as np
import pytest

import alsh_spark
from alsh_spark.core.search import distances
from tests.conftest import thorough
from tests.reference import ids_of, lists_of

pytestmark = pytest.mark.usefixtures("eager_hashing")

USERS, ITEMS = (1e7 + 30 * np.random.default_rng(count).standard_normal((count, 8)) for count in (150, 900))


def assert_nearest(lists, users, k, allowed=True):
    true = np.where(allowed, np.linalg.norm(users[:, None] - ITEMS, axis=2), np.inf)
    found = lists_of(lists)
    assert len(found) == len(users)
    for user, pairs in found.items():
        nearest = [item for item in np.argsort(true[user])[:k] if true[user, item] < np.inf]
        assert [item for item, _ in pairs] == nearest
        assert [score for _, score in pairs] == pytest.approx(-true[user, nearest], abs=1e-3)


@pytest.mark.thorough
@pytest.mark.parametrize("plan", [{}, {"nodes": 2}, {"nodes": 2, "plan": "sharded"}], ids=str)
@pytest.mark.long_after(2)
def test_nearest_come_first_under_rules_from_a_saved_index(spark, tmp_path, plan):
    alsh_spark.build_index(ITEMS, USERS, 3, similarity="euclidean", method="exact", **plan).save(tmp_path / "index")
    allowed = np.linalg.norm(USERS[:, None] - ITEMS, axis=2) <= 50
    allowed[:, :100] = False
    lists = alsh_spark.load_index(tmp_path / "index").recommend(USERS, min_score=-50, deny=range(100))
    assert_nearest(lists, USERS, 3, allowed)


@pytest.mark.thorough
def test_similar_items_in_towns_that_lie_far_apart(spark):
    towns = ITEMS + 1e9 * (np.arange(len(ITEMS)) % 3)[:, None]
    lists = alsh_spark.similar_items(towns, 2, similarity="euclidean", recall=1)
    numbers = np.arange(len(ITEMS))
    assert_nearest(lists, ITEMS, 2, (numbers[:, None] % 3 == numbers % 3) & (numbers[:, None] != numbers))
    assert alsh_spark.report_of(lists)["warnings"] == []


def two_cities(count):
    """Latitudes and longitudes, of which one in fifty is in New York and the rest are in Paris."""
    rng = np.random.default_rng(count)
    cities = np.where(np.arange(count)[:, None] % 50, [48.857, 2.352], [40.713, -74.006])
    return cities + 0.03 * rng.standard_normal((count, 2))


def recalls_of(lists, scores):
    last = np.sort(scores, axis=1)[:, -10]
    return np.array([np.mean(scores[user, items] >= last[user]) for user, items in ids_of(lists).items()])


def closeness(users, items):
    return -np.linalg.norm(users[:, None] - items, axis=2)


@pytest.mark.parametrize(
    "values", [{"method": "exact"}, {}, {"nodes": 3}, {"nodes": 2, "plan": "sharded", "method": "exact"}], ids=str
)
@pytest.mark.thorough
@pytest.mark.long_after(2)
def test_a_small_cluster_far_from_the_rest_gets_its_nearest_items(spark, values):
    users, shops = two_cities(1000), two_cities(8000)
    lists = alsh_spark.recommend(users, shops, similarity="euclidean", **values)
    recalls = recalls_of(lists, closeness(users, shops))
    assert recalls[::50].min() == 1
    assert recalls.mean() >= (1 if "method" in values else 0.99)
    assert alsh_spark.report_of(lists)["warnings"] == []


def test_the_audit_notices_a_search_that_leaves_the_finalists_out(spark, monkeypatch):
    monkeypatch.setattr(distances, "_RESOLVED", 0)
    with pytest.raises(alsh_spark.RecallError, match="float32 cannot tell"):
        alsh_spark.recommend(two_cities(1000), two_cities(8000), similarity="euclidean", method="exact")


@pytest.mark.parametrize("similarity", ["inner", *thorough("cosine")])
def test_doubles_whose_differences_float32_would_lose_get_the_right_lists(spark, similarity):
    rng = np.random.default_rng(0)
    users, items = rng.standard_normal((80, 3)) + 3, rng.standard_normal((35, 3)) + 3e7
    lists = alsh_spark.recommend(users, items, method="exact", similarity=similarity)
    scores = users @ items.T / (np.linalg.norm(items, axis=1) if similarity == "cosine" else 1)
    assert recalls_of(lists, scores).mean() == alsh_spark.report_of(lists)["recall"]["mean"] == 1
