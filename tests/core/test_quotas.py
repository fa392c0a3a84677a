"""Quotas inside the search, on the kernel and on NumPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from alsh_spark.core import kernel
from tests.core.harness import top_k
from tests.reference import best_lists, factors, true_scores, under_quota

pytestmark = pytest.mark.usefixtures("eager_hashing")

PATHS = list(dict.fromkeys([kernel.back_ends()[0], kernel.NUMPY]))


@pytest.mark.parametrize("path", PATHS)
@settings(max_examples=40)
@given(seed=st.integers(0, 10**6), count=st.integers(1, 700), kinds=st.integers(1, 12), quota=st.integers(1, 4))
def test_exact_lists_are_the_greedy_ones(path, seed, count, kinds, quota):
    rng = np.random.default_rng(seed)
    users, items = rng.integers(-3, 4, (9, 3)), rng.integers(-5, 6, (count, 3))
    categories, seen, k = rng.integers(kinds, size=count) * 2**50, rng.random((9, count)) < 0.2, seed % 12 + 1
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("ALSH_SPARK_KERNEL", path)
        lists, _ = top_k(users, items, seen, categories=categories, quota=quota, quota_col="c", k=k, method="exact")
    assert lists == best_lists(under_quota(true_scores(users, items, ~seen), categories, quota), k)


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("layout", ["norm order", "user lists", "item cells"])
def test_recall_target_holds_where_a_users_best_items_share_categories(monkeypatch, path, layout):
    monkeypatch.setenv("ALSH_SPARK_KERNEL", path)
    users, items = factors(1200, 5000, unit_items=layout == "item cells")
    categories = (items[:, :5] > 0) @ 2 ** np.arange(5)
    lists, state = top_k(users, items, layout=layout, categories=categories, quota=2, quota_col="c", recall=0.95)
    assert state.could_miss.mean() > 0.5
    best = best_lists(under_quota(true_scores(users, items), categories, 2), 10)
    found = [[item for item, _ in pairs] for pairs in lists]
    assert all(len(own) == 10 and np.bincount(categories[own]).max() <= 2 for own in found)
    assert np.mean([item in own for own, pairs in zip(found, best, strict=True) for item, _ in pairs]) >= 0.95
