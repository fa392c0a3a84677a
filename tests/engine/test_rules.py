"""Every rule, freely combined, from the caller's DataFrames, under every plan and in the three directions.

These few users are searched exactly. `pipeline/plans/test_matrix.py` has the rules under each hashed method.
"""

import numpy as np
import pytest
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st

import alsh_spark
from alsh_spark import InputError
from alsh_spark.reading.sources import Sources
from tests.reference import assert_hashed, assert_promises, best_lists, ids_of, lists_of, searched, under_quota

pytestmark = pytest.mark.usefixtures("eager_hashing")

SCHEMA = "id long, features array<float>, bias double, land array<string>, watched array<long>, genre int, title string"
# Every side has the column `bias`, and several rules together leave many lists empty.
WAIVED = {"ignore_warnings": "unused-column,empty-lists"}
PLANS = [{"nodes": 1}, {"nodes": 2}, {"nodes": 2, "plan": "sharded"}]


def _side(rng, count, items):
    vectors, biases = rng.integers(-3, 4, (count, 3)).astype(float), rng.integers(-2, 3, count).astype(float)
    lands = rng.random((count, 4)) < [0.6, 0.3, 0.1, 0.03]
    watched = rng.random((count, items)) < 0.1
    rows = [
        (
            row,
            vectors[row].tolist(),
            float(biases[row]),
            [f"l'{n}" for n in np.flatnonzero(lands[row])] or None,
            np.flatnonzero(watched[row]).tolist(),
            row % 3,
            f"title {row}",
        )
        for row in range(count)
    ]
    return rows, vectors, biases, lands, watched


@pytest.mark.thorough
@pytest.mark.parametrize(
    "direction", ["items", "index", *(pytest.param(other, marks=pytest.mark.newest) for other in ("users", "similar"))]
)
@settings(max_examples=2, phases=[Phase.explicit, Phase.generate])
@given(seed=st.integers(0, 10**6), flags=st.lists(st.booleans(), min_size=13, max_size=13))
# Euclidean distance, which goes with every rule but the cosine, the biases and this test's threshold.
@example(seed=1, flags=[number in (0, 1, 8) for number in range(13)])
@pytest.mark.long_after(2)
def test_rules_together_match_brute_force(spark, direction, seed, flags):
    # Hypothesis starts with all flags false, which here turns every rule on.
    cosine, biased, grouped, allowing, denying, excluding, listing, *more = (not flag for flag in flags)
    limited, cut, ranking, cold, chosen, keeping = more
    rng = np.random.default_rng(seed)
    item_rows, items, item_biases, item_lands, _ = item_side = _side(rng, 50, 50)
    user_rows, users, user_biases, user_lands, watched = item_side if direction == "similar" else _side(rng, 30, 50)
    allowed, values = np.ones((len(users), 50), bool), {"k": 4, **PLANS[(seed + len(direction)) % 3]}
    cosine = cosine and not (limited or cut)
    if cosine:
        users, items = (v / np.maximum(np.linalg.norm(v, axis=1, keepdims=True), 1e-9) for v in (users, items))
        values["similarity"] = "cosine"
    scores, asked = users @ items.T, dict(WAIVED)
    if not (cosine or biased or cut):
        values["similarity"] = "euclidean"
        scores = -np.linalg.norm(users[:, None] - items, axis=2)
    if biased:
        scores += user_biases[:, None] + item_biases + 3.5
        values |= {"user_bias_col": "bias", "item_bias_col": "bias", "global_mean": 3.5}
    if grouped:
        allowed &= user_lands @ item_lands.T
        values["group_col"] = "land"
    for name, is_used, share in (("allow", allowing, 0.8), ("deny", denying, 0.2)):
        if is_used:
            listed = rng.random(50) < share
            allowed &= listed if name == "allow" else ~listed
            asked[name] = spark.createDataFrame([(int(i),) for i in [*np.flatnonzero(listed), 999]], "item_id int")
    for name, is_used, share in (("exclude", excluding, 0.2), ("candidates", ranking, 0.7)):
        if is_used:
            pairs = rng.random(allowed.shape) < share
            allowed &= pairs if name == "candidates" else ~pairs
            asked[name] = spark.createDataFrame(np.argwhere(pairs).tolist() * 2, "user_id long, item_id long")
    if listing:
        allowed &= ~watched
        values["seen_col"] = "watched"
    if direction == "similar":
        np.fill_diagonal(allowed, False)
        allowed[:, :3] &= not cold
    values |= {"quota_col": "genre", "quota": 2} if limited else {}
    asked |= {"min_score": 4.5} if cut else {}
    asked |= {"keep_user_cols": "genre", "keep_item_cols": ["title"]} if keeping else {}
    scores, allowed = (scores.T, allowed.T) if direction == "users" else (scores, allowed)
    priorities = rng.permutation(allowed.shape[1])[:20].tolist()
    user_frame, item_frame = (spark.createDataFrame(rows, SCHEMA) for rows in (user_rows, item_rows))
    index = alsh_spark.build_index(item_frame, user_frame, **values, **WAIVED) if direction == "index" else None
    if cold:
        asked |= {"fallback": priorities} if chosen else {"cold_users": "fallback"}
        owners = item_rows if direction == "users" else user_rows
        owners[:3] = [(row[0], None, None, *row[3:]) for row in owners[:3]]
        user_frame, item_frame = (spark.createDataFrame(rows, SCHEMA) for rows in (user_rows, item_rows))
    if keeping and seed % 2 == 0:
        asked["item_details"], item_frame = item_frame.select("id", "title"), item_frame.drop("title")
    if direction == "index":
        result = index.recommend(user_frame, items=item_frame if keeping else None, **asked)
    elif direction == "similar":
        result = alsh_spark.similar_items(item_frame, **values, **asked)
    else:
        search = alsh_spark.recommend if direction == "items" else alsh_spark.top_users
        result = search(user_frame, item_frame, **values, **asked)

    def ruled(scores, rows):
        eligible = np.where(allowed[rows], scores, -np.inf)
        return under_quota(eligible, np.arange(allowed.shape[1]) % 3, 2) if limited else eligible

    rows, warm = sorted(result.collect()), slice(3 * cold, None)
    lists = [[tuple(pair[:2]) for pair in row.recommendations] for row in rows]
    recalls = assert_promises(lists[warm], ruled(np.where(cut & (scores < 4.5), -np.inf, scores)[warm], warm), 4)
    assert recalls.min() == 1
    if cold:
        weights = np.bincount([item for pairs in lists[3:] for item, _ in pairs], minlength=allowed.shape[1]) * 1.0
        if chosen:
            weights[:], weights[priorities] = -np.inf, -np.arange(20)
        assert lists[:3] == [[(item, None) for item, _ in pairs] for pairs in best_lists(ruled(weights, slice(3)), 4)]
        assert not any(row.is_fallback for row in rows[3:])
        assert all(row.is_fallback for row in rows[:3] if row.recommendations)
    if keeping:
        expected = {"genre": lambda id_: id_ % 3, "title": "title {}".format}
        owner, held = ("title", "genre") if direction == "users" else ("genre", "title")
        assert all(row[owner] == expected[owner](row[0]) for row in rows)
        assert all(pair[held] == expected[held](pair[0]) for row in rows for pair in row.recommendations)


@pytest.mark.thorough
@pytest.mark.parametrize("plan", PLANS, ids=str)
@pytest.mark.long_after(2)
def test_recall_target_and_audit_hold_under_a_quota_and_a_threshold(world, plan):
    items = world.items.withColumn("genre", world.items.id % 7)
    values = {"quota_col": "genre", "quota": 2, "min_score": 0.5, "recall": 0.95, **plan}
    result = searched(Sources(world.users, items, world.seen), **values)
    best = best_lists(under_quota(np.where(world.scores >= 0.5, world.scores, -np.inf), np.arange(1500) % 7, 2), 10)
    lists = list(lists_of(result.lists()).values())
    assert all(score >= 0.5 for pairs in lists for _, score in pairs)
    assert all(np.bincount([item % 7 for item, _ in pairs], minlength=1).max() <= 2 for pairs in lists)
    # By score, since some items are identical.
    scores = [[np.array([score for _, score in pairs]) for pairs in both] for both in zip(best, lists, strict=True)]
    recalls = [np.isclose(true[:, None], found, rtol=1e-5).any(axis=1).mean() for true, found in scores if len(true)]
    assert np.mean(recalls) >= 0.95
    assert_hashed(result.report())
    assert result.report()["recall"]["mean"] == pytest.approx(np.mean(recalls), abs=0.02)


def test_users_with_no_vector_are_refused_or_get_an_empty_list(spark, tiny):
    users = spark.createDataFrame([(1, [1.0, 0.0]), (2, None), (3, [])], "id long, features array<float>")
    with pytest.raises(InputError, match="1 of 3 rows have a null vector"):
        alsh_spark.recommend(users, tiny.items)
    assert ids_of(alsh_spark.recommend(users, tiny.items, 1, cold_users="empty")) == {1: [10], 2: [], 3: []}


def test_a_user_gets_only_items_of_its_country(spark):
    users = spark.createDataFrame(
        [(1, [1.0], "DE"), (2, [1.0], "FR"), (3, [1.0], None)], "id int, features array<float>, country string"
    )
    items = spark.createDataFrame(
        [(10, [3.0], ["DE"]), (20, [2.0], ["FR", "DE"]), (30, [9.0], [])],
        "id int, features array<float>, country array<string>",
    )
    assert ids_of(alsh_spark.recommend(users, items, group_col="country")) == {1: [10, 20], 2: [20], 3: []}


def test_lists_that_leave_no_item_are_refused(tiny):
    with pytest.raises(InputError, match="leave none of the 3 items"):
        alsh_spark.recommend(tiny.users, tiny.items, deny=tiny.items)
