"""The promises, for every method and every layout of its tables."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from alsh_spark.core import kernel
from alsh_spark.core.methods import user_lists
from tests.core.harness import top_k
from tests.reference import assert_promises, best_lists, factors, true_scores

pytestmark = [pytest.mark.newest, pytest.mark.usefixtures("eager_hashing")]

EXACT = [
    {"method": "exact", "layout": "user lists"},
    {"method": "exact", "layout": "norm order"},
    {"method": "exact", "layout": "item cells"},
]
HASHED = [
    {"layout": "user lists"},
    {"layout": "norm order"},
    {"layout": "item cells"},
    {"method": "l2"},
    {"method": "l2", "norm_ranges": 1},
    {"method": "sign"},
]
every_method = pytest.mark.parametrize("method", EXACT + HASHED, ids=lambda m: "-".join(map(str, m.values())))


@pytest.fixture(autouse=True, scope="module", params=sorted({kernel.back_ends()[0], kernel.NUMPY}))
def path(request):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("ALSH_SPARK_KERNEL", request.param)
        yield


@every_method
@pytest.mark.parametrize("k", [1, 10, 100])
def test_recall_target_is_reached(method, k):
    users, items = factors(1500, 2000)
    lists, state = top_k(users, items, k=k, recall=0.9, **method)
    assert (state.could_miss.mean() > 0.5) == (method in HASHED)
    assert assert_promises(lists, true_scores(users, items), k).mean() >= (1 if method in EXACT else 0.9)


def test_learned_scores_a_small_share_of_the_catalogue():
    users, items = factors(3000, 10_000)
    assert top_k(users, items)[1].pairs_scored < 0.05 * 3000 * 10_000


def test_item_cells_reach_the_target_on_unit_length_items():
    users, items = factors(600, 60_000, dimensions=32, unit_items=True)
    seen = np.random.default_rng(0).random((600, 60_000)) < 0.01
    lists, state = top_k(users[:240], items, seen[:240], recall=0.95, layout="item cells")
    assert assert_promises(lists, true_scores(users[:240], items, ~seen[:240]), 10).mean() >= 0.95
    assert state.pairs_scored < 0.2 * 240 * 60_000


def test_item_cells_keep_the_target_where_answers_share_a_cell():
    rng = np.random.default_rng(0)
    items = np.repeat(rng.standard_normal((1500, 24)), 20, axis=0) + 0.1 * rng.standard_normal((30_000, 24))
    items /= np.linalg.norm(items, axis=1, keepdims=True)
    users = rng.standard_normal((900, 24))
    lists, tried = top_k(users, items, recall=0.9, layout="item cells")
    assert assert_promises(lists, true_scores(users, items), 10).mean() >= 0.9
    assert tried.pairs_scored < top_k(users, items, recall=0.99, layout="item cells")[1].pairs_scored


@pytest.mark.parametrize("unit_items", [False, True])
def test_users_who_outlast_their_list_still_get_exact_answers(monkeypatch, unit_items):
    monkeypatch.setattr(user_lists, "_MAX_LIST", 100)
    users, items = factors(900, 5000, unit_items=unit_items)
    users[2::3] = np.random.default_rng(1).standard_normal(users[2::3].shape)
    lists, _ = top_k(users, items, method="exact", layout="user lists")
    assert assert_promises(lists, true_scores(users, items), 10).min() == 1


@every_method
def test_heavy_users_lose_no_recall(method):
    users, items = factors(1200, 1500)
    scores = true_scores(users, items)
    history = np.minimum(np.random.default_rng(0).pareto(1, 1200) * 10, 1400).astype(int)
    seen = scores.argsort(axis=1)[:, ::-1].argsort(axis=1) < history[:, None]
    lists, state = top_k(users, items, seen, recall=0.9, **method)
    assert (state.could_miss.mean() > 0.5) == (method in HASHED)
    recalls = assert_promises(lists, np.where(seen, -np.inf, scores), 10)
    assert recalls[np.argsort(history)[-100:]].mean() >= 0.86


def test_one_huge_history_adds_no_work_for_the_others():
    users, items = factors(900, 4000)
    seen = np.zeros((900, 4000), bool)
    without = top_k(users, items, seen)[1].pairs_scored
    seen[2, :-2] = True
    lists, state = top_k(users, items, seen)
    assert {item for item, _ in lists[2]} == {3998, 3999}
    assert state.pairs_scored <= without + 4000


def _odd_cases():
    users, items = factors(300, 600)
    blank_users, blank_items, giant = users.copy(), items.copy(), items.copy()
    blank_users[::5], blank_items[::2] = 0, 0
    giant[7] *= 1e6
    return {
        "zero vectors": (blank_users, blank_items),
        "only zero items": (users, items * 0),
        "all scores negative": (np.abs(users), -np.abs(items)),
        "tiny users": (users * np.float32(1e-30), items),
        "huge values": (users * np.float32(1e16), items * np.float32(1e16)),
        "k above the catalogue": (users, items[:4]),
        "one item": (np.abs(users), np.abs(items[:1])),
        "one dimension": (users[:, :1], items[:, :1]),
        "identical users": (np.tile(users[0], (300, 1)), items),
        "one item a million times longer": (users, giant),
    }


@every_method
@pytest.mark.parametrize("case", _odd_cases())
def test_odd_but_valid_vectors_get_right_answers(method, case):
    users, items = _odd_cases()[case]
    lists, _ = top_k(users, items, recall=0.95, **method)
    scores = true_scores(users, items)
    assert_promises(lists, scores, 10)
    last = [best[-1][1] - 1e-6 * abs(best[-1][1]) for best in best_lists(scores, 10)]
    hits = [
        row[item] >= threshold for row, threshold, found in zip(scores, last, lists, strict=True) for item, _ in found
    ]
    assert np.mean(hits) >= (1 if method in EXACT else 0.93)


@every_method
def test_thousands_of_identical_items_are_listed_by_id(method):
    items = np.tile([[2, 1]], (5000, 1))
    lists, _ = top_k([[1, 1], [-1, 0], [0, 0]], items, k=3, **method)
    assert lists == [[(item, score) for item in range(3)] for score in (3, -2, 0)]


@settings(max_examples=150)
@given(
    seed=st.integers(0, 10**6),
    shape=st.tuples(st.integers(1, 40), st.sampled_from([1, 5, 60, 500]), st.integers(1, 6)),
    k=st.sampled_from([1, 3, 20, 40]),
    seen_share=st.sampled_from([0, 0.2, 0.97, 1]),
    group_count=st.sampled_from([0, 1, 4, 90]),
    method=st.sampled_from(EXACT + HASHED),
)
def test_exclusions_and_groups_combine_as_in_brute_force(seed, shape, k, seen_share, group_count, method):
    rng, (user_count, item_count, dimensions) = np.random.default_rng(seed), shape
    # Small whole numbers make exact scores and many ties.
    users, items = (rng.integers(-3, 4, (count, dimensions)) for count in (user_count, item_count))
    seen = rng.random((user_count, item_count)) < seen_share
    allowed, groups = ~seen, (None, None)
    if group_count:
        sizes = rng.random(group_count) ** 4
        groups = (
            rng.random((user_count, group_count)) < 1.5 / group_count,
            rng.random((item_count, group_count)) < sizes,
        )
        allowed &= groups[0] @ groups[1].T
    lists, _ = top_k(users, items, seen, groups, k=k, recall=0.5, **method)
    scores = true_scores(users, items, allowed)
    assert_promises(lists, scores, k)
    if method in EXACT:
        assert lists == best_lists(scores, k)


def test_embeddings_get_cells_that_skip_most_items():
    rng = np.random.default_rng(0)
    users, items = factors(1800, 20_000, dimensions=96, unit_items=True)
    mix = rng.standard_normal((96, 96)) / np.arange(1, 97)[:, None] ** 0.6
    users, items = users @ mix + 3, items @ mix
    items /= np.linalg.norm(items, axis=1, keepdims=True)
    lists, state = top_k(users, items, layout="item cells")
    assert assert_promises(lists, true_scores(users, items), 10).mean() >= 0.99
    assert state.pairs_scored < 0.2 * 1800 * 20_000
