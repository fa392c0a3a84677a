"""The recall holds for a small segment of users, and rules make no search slow."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from alsh_spark.config.settings import Settings
from alsh_spark.core import kernel
from alsh_spark.core.data.catalogue import Catalogue
from alsh_spark.core.data.queries import Queries
from alsh_spark.core.methods.cells.fitting import fit_cells
from alsh_spark.core.methods.cells.transforms import fit_transforms, mapped
from alsh_spark.core.search import guard
from alsh_spark.core.search.costs import Costs
from alsh_spark.core.search.find import find_top_k
from alsh_spark.core.tuning.guarding import signal_limits
from tests.core.harness import pairs_of, top_k
from tests.reference import assert_promises, best_lists, factors, true_scores, under_quota
from tests.segments import KINDS, collectors, unit

pytestmark = [pytest.mark.newest, pytest.mark.usefixtures("eager_hashing")]

PATHS = list(dict.fromkeys([kernel.back_ends()[0], kernel.NUMPY]))
METHODS = [{"layout": "item cells"}, {"layout": "user lists"}, {"layout": "norm order"}, {"method": "sign"}]


@settings(max_examples=16)
@given(
    seed=st.integers(0, 10**6),
    kind=st.sampled_from(sorted(KINDS)),
    size=st.integers(12, 120),
    method=st.sampled_from(METHODS),
    path=st.sampled_from(PATHS),
    spread=st.sampled_from([0, 0.3]),
)
def test_a_planted_segment_keeps_its_recall(seed, kind, size, method, path, spread):
    rng = np.random.default_rng(seed)
    users, items, rows = KINDS[kind](rng, 12_000, 6000, size)
    items *= rng.lognormal(0, spread, (len(items), 1)).astype(np.float32)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("ALSH_SPARK_KERNEL", path)
        lists, state = top_k(users, items, sampled=4500, **method)
    assert state.could_miss.mean() > 0.5
    assert assert_promises([lists[row] for row in rows], true_scores(users[rows], items), 10).mean() >= 0.95


@pytest.mark.parametrize("seed", range(3))
def test_users_with_items_of_their_own_get_those(seed):
    users, items, rows = collectors(np.random.default_rng(seed), 20_000, 10_000, 60)
    lists, state = top_k(users, items, sampled=4500, layout="user lists")
    assert state.could_miss.mean() > 0.9
    assert assert_promises([lists[row] for row in rows], true_scores(users[rows], items), 10).mean() >= 0.95


def test_a_crowd_of_equal_users_gets_the_item_that_all_of_them_would_miss():
    users, items = factors(3000, 8000, dimensions=24, unit_items=True)
    lists, found = top_k(users, items, layout="item cells", recall=0.8)
    recalls = assert_promises(lists, true_scores(users, items), 10)
    # Tuning sees rows 0 and 1 of every three. The crowd joins only those that the hash is fitted to.
    unlucky = np.flatnonzero((recalls <= 0.8) & found.could_miss)[0]
    users[1:60:3] = users[unlucky]
    lists, _ = top_k(users, items, layout="item cells", recall=0.8)
    assert assert_promises(lists[1:60:3], true_scores(users[1:60:3], items), 10).min() == 1


@pytest.mark.parametrize("signal", [guard.NEAR_THE_LIMIT, guard.LOW_SCORE])
def test_a_doubted_user_is_searched_more_widely_and_seldom_exactly(signal):
    users, items = factors(500, 20_000, dimensions=24, unit_items=True)
    catalogue, queries = Catalogue.of(items), Queries.of(users)
    cells = fit_cells(catalogue, users, 10**6, Settings(), Costs(24, 1))
    cells = replace(cells, is_exact=False, z=0.2, deepest_rank=8, margin=2)

    def searched(limits):
        found = find_top_k(catalogue, queries, 10, replace(cells, signal_limits=limits))
        return found, assert_promises(pairs_of(found), true_scores(users, items), 10)

    unguarded, usual = searched(np.full(guard.SIGNAL_COUNT, np.inf))
    middle = np.median(unguarded.signals[:, signal])
    wide, widened = searched(np.where(np.arange(guard.SIGNAL_COUNT) == signal, middle, np.inf))
    is_doubted = unguarded.signals[:, signal] > middle
    assert np.array_equal(wide.was_doubted, is_doubted) and np.array_equal(usual[~is_doubted], widened[~is_doubted])
    assert usual[is_doubted].mean() + 0.03 < widened[is_doubted].mean() > 0.98
    assert wide.could_miss[is_doubted].mean() > 0.9


def test_a_user_in_whose_direction_no_cell_lies_is_not_let_go_after_one_quiet_step():
    users, items = factors(200, 20_000, dimensions=24, unit_items=True)
    catalogue = Catalogue.of(items)
    cells = replace(fit_cells(catalogue, users, 10**6, Settings(), Costs(24, 1)), is_exact=False, deepest_rank=4)

    def scanned(signal):
        limits = np.where(np.arange(guard.SIGNAL_COUNT) == signal, -1e9, np.inf)
        return find_top_k(catalogue, Queries.of(users), 10, replace(cells, signal_limits=limits)).pairs_scored

    assert scanned(guard.FAR_FROM_BUCKETS) > 1.3 * scanned(guard.LOW_SCORE)


def test_a_limit_takes_in_the_users_who_miss_and_never_parts_equal_ones():
    excess = np.where(np.arange(1000) >= 950, 3.0, -0.3)
    limits = signal_limits(np.stack([np.arange(1000), np.ones(1000), np.arange(1000) // 100], axis=1), excess)
    assert limits.tolist() == [946, 1, 8]


@pytest.mark.parametrize("path", PATHS)
@settings(max_examples=60)
@given(
    seed=st.integers(0, 10**6),
    k=st.sampled_from([1, 4, 12, 70]),
    group_count=st.sampled_from([0, 3, 100]),
    quota=st.sampled_from([None, 1, 3]),
    copies=st.sampled_from([0, 300, 700]),
    layout=st.sampled_from(["norm order", "user lists", "item cells"]),
)
def test_duplicates_rare_categories_and_many_groups_give_exact_lists(path, seed, k, group_count, quota, copies, layout):
    rng = np.random.default_rng(seed)
    users, items = rng.integers(-3, 4, (12, 4)), rng.integers(-4, 5, (700, 4))
    items[rng.permutation(700)[:copies]] = rng.integers(-5, 6, 4)
    seen = rng.random((12, 700)) < rng.choice([0, 0.1, 0.99], (12, 1))
    categories = rng.choice(6, 700, p=[0.6, 0.3, 0.08, 0.01, 0.007, 0.003])
    allowed, groups = ~seen, (None, None)
    if group_count:
        groups = (
            rng.random((12, group_count)) < 2 / group_count,
            rng.random((700, group_count)) < rng.random(group_count) ** 6,
        )
        allowed &= groups[0] @ groups[1].T
    rules = {"categories": categories, "quota": quota, "quota_col": "c"} if quota else {}
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("ALSH_SPARK_KERNEL", path)
        lists, _ = top_k(users, items, seen, groups, layout, k=k, method="exact", **rules)
    scores = true_scores(users, items, allowed)
    assert lists == best_lists(under_quota(scores, categories, quota) if quota else scores, k)


def pairs_scored(users, items, **values):
    return top_k(users, items, **values)[1].pairs_scored


def test_a_list_that_groups_and_a_quota_leave_short_takes_no_more_pairs_than_one_that_fills():
    users, items = factors(900, 20_000)
    item_groups = np.arange(20_000) % 2
    groups = tuple(labels[:, None] == np.arange(2) for labels in (np.arange(900) % 2, item_groups))
    rules = {"groups": groups, "categories": np.arange(20_000) % 6, "quota": 2, "quota_col": "c"}
    assert pairs_scored(users, items, k=10, **rules) <= 1.5 * pairs_scored(users, items, k=6, **rules)


def test_a_rare_category_that_every_list_needs_takes_few_more_pairs():
    users, items = factors(900, 20_000)
    categories = np.where(np.arange(20_000) % 2000 == 0, 4, np.arange(20_000) % 4)
    assert pairs_scored(users, items, categories=categories, quota=2, quota_col="c") <= 2 * pairs_scored(users, items)


def test_a_vector_that_a_fifth_of_the_items_share_is_scored_once():
    _, items = factors(1, 10_000)
    plain = pairs_scored(items[:1500], items)
    items[::5] = 2 * items[np.linalg.norm(items, axis=1).argmax()]
    assert Catalogue.of(items).duplicates.values.tolist() == list(range(0, 10_000, 5))
    assert pairs_scored(items[:1500], items) <= 2 * plain


def test_fitting_survives_one_giant_item():
    rng = np.random.default_rng(0)
    users, items = (rng.standard_normal((count, 771)).astype(np.float32) for count in (300, 4200))
    items[7] *= 1e5
    user_map, item_map = fit_transforms(unit(users), items)
    assert np.isfinite(mapped(users, user_map)).all() and np.isfinite(mapped(items, item_map)).all()
    lists, _ = top_k(users, items, layout="item cells")
    assert assert_promises(lists, true_scores(users, items), 10).mean() >= 0.99
