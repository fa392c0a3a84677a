"""Several vectors, diversity, lists of categories and caps, alone and together, under every plan."""

import numpy as np
import pyarrow as pa
import pytest

import alsh_spark
from alsh_spark import InputError, SettingsError
from alsh_spark.core.data.arrays import Ragged
from alsh_spark.core.shaping.greedy import take_greedily
from alsh_spark.shaping import bidding, floors, markets
from tests.reference import factors, greedy_lists, ids_of, lists_of, true_scores, varied, vector_table

PLANS = [{}, {"plan": "sharded", "nodes": 2}, {"plan": "routed", "nodes": 3}]
K = 4
ALONE = [["several"], ["diversity"], ["tags"], ["cap"]]
TOGETHER = [
    ["several", "diversity", "quota", "filters"],
    ["several", "tags", "cap", "filters"],
    ["tags", "diversity", "euclidean"],
    ["cap", "quota", "euclidean", "filters"],
    ["several", "diversity", "biases", "index"],
    ["tags", "cap", "biases", "index"],
]


@pytest.fixture
def small_rounds(monkeypatch):
    """Test data would else be settled by one deep search."""
    monkeypatch.setattr(bidding, "_PAIRS_OF_A_SMALL_ROUND", 0)
    monkeypatch.setattr(bidding, "_WORTH_SETTLING", 20)
    monkeypatch.setattr(floors, "_FEWEST_PLACES", 1)
    monkeypatch.setattr(floors, "_LARGEST_SHARE", 1)


def cases():
    every = [*((rules, {}) for rules in ALONE), (["diversity"], PLANS[1]), (["cap"], PLANS[2])]
    every += [(rules, PLANS[number % 3]) for number, rules in enumerate(TOGETHER)]
    for number, (rules, plan) in enumerate(every):
        is_everyday = number == 1
        marks = [] if is_everyday else [pytest.mark.thorough, *[pytest.mark.each_spark] * (number in (3, 6, 8))]
        yield pytest.param(rules, plan, marks=marks, id="-".join([*rules, plan.get("plan", "broadcast")]))


@pytest.mark.parametrize(("rules", "plan"), list(cases()))
def test_lists_match_brute_force(spark, small_rounds, tmp_path, rules, plan):
    rng = np.random.default_rng(len(rules))
    rows, items = factors(90 if "several" in rules else 40, 120, dimensions=5, seed=len(rules))
    owners = np.sort(np.arange(len(rows)) % 40)
    own, theirs, values = {}, {}, {"k": K, **plan}
    scores = true_scores(rows, items)
    if "euclidean" in rules:
        scores, values["similarity"] = -np.linalg.norm(rows[:, None].astype(float) - items, axis=2), "euclidean"
    if "biases" in rules:
        own["b"], theirs["b"], theirs["w"] = rng.random(len(rows)), rng.random(120), rng.uniform(0.5, 2, 120)
        scores = scores * theirs["w"] + own["b"][:, None] + theirs["b"]
        values |= {"user_bias_col": "b", "item_bias_col": "b", "item_weight_col": "w"}
    scores = np.stack([scores[owners == owner].max(axis=0) for owner in range(40)])
    if "filters" in rules:
        excluded, watched = (rng.random((count, 120)) < 0.1 for count in (40, len(rows)))
        own["watched"] = pa.array([np.flatnonzero(row) for row in watched], pa.list_(pa.int64()))
        excluded_or_watched = excluded | np.stack([watched[owners == owner].any(axis=0) for owner in range(40)])
        scores[excluded_or_watched | (np.arange(120) % 7 == np.arange(40)[:, None] % 7)] = -np.inf
        values |= {"exclude": np.argwhere(excluded), "seen_col": "watched", "where": "item.id % 7 <> user.id % 7"}
    tags = None
    if "tags" in rules:
        tags = np.column_stack([rng.random(120) < 0.9, items[:, :4] > 0.2])
        theirs["genre"] = pa.array([np.flatnonzero(row).astype(str) for row in tags], pa.list_(pa.string()))
    if "quota" in rules:
        theirs["genre"] = (items[:, :3] > 0) @ [1, 2, 4]
        tags = theirs["genre"][:, None] == np.arange(8)
    values |= {} if tags is None else {"quota_col": "genre", "quota": 2}
    cap = 2 if "cap" in rules else None
    values |= {
        "max_users_per_item": cap,
        "several_vectors": "several" in rules,
        "diversity": 0.6 * ("diversity" in rules),
    }

    users, catalogue = vector_table(rows, owners, **own), vector_table(items, **theirs)
    if "index" in rules:
        alsh_spark.build_index(catalogue, users, **values).save(tmp_path / "index")
        result = alsh_spark.load_index(tmp_path / "index").recommend(users, several_vectors="several" in rules)
    else:
        result = alsh_spark.recommend(users, catalogue, **values)
    lists = list(lists_of(result).values())
    found = [[item for item, _ in pairs] for pairs in lists]

    lengths = np.linalg.norm(np.column_stack([rows, np.full(len(rows), "biases" in rules)]), axis=1)
    lengths = np.array([1 if "euclidean" in rules else lengths[owners == owner].max() for owner in range(40)])
    offsets = np.array([own["b"][owners == owner].max() if "b" in own else 0 for owner in range(40)])
    claims = (scores - offsets[:, None]) / lengths[:, None]
    expected = greedy_lists(claims, K + 20 if "diversity" in rules else K, cap, tags, 2)
    if "diversity" in rules:
        expected = [varied(pool, row, items, K, 0.6) for pool, row in zip(expected, scores, strict=True)]
        assert 0 < alsh_spark.report_of(result)["matches"]["diversity"]["share_of_items_changed"] < 1
    for row, pairs in zip(scores, lists, strict=True):
        assert np.allclose([score for _, score in pairs], row[[item for item, _ in pairs]], atol=1e-4)
    if cap is None:
        assert found == expected
    else:
        assert_capped(found, expected, claims, cap, tags)


def assert_capped(found, greedy, scores, cap, tags=None):
    counts = np.bincount([item for own in found for item in own], minlength=scores.shape[1])
    assert counts.max() <= cap
    for row, own in zip(scores, found, strict=True):
        assert len(set(own)) == len(own) and (tags is None or tags[own].sum(axis=0).max(initial=0) <= 2)
        with_room = set(np.flatnonzero(np.isfinite(row) & (counts < cap))) - set(own)
        assert len(own) == K or not any(tags is None or tags[[*own, item]].sum(axis=0).max() <= 2 for item in with_room)
    ours, theirs = (sum(row[own].sum() for row, own in zip(scores, lists, strict=True)) for lists in (found, greedy))
    assert ours >= theirs - 0.03 * abs(theirs)


@pytest.mark.thorough
@pytest.mark.newest
@pytest.mark.parametrize("are_alike", [False, True], ids=["in three markets", "users who are all alike"])
@pytest.mark.long_after(1)
def test_a_tight_cap_fills_every_list_in_a_few_rounds_and_repeats(spark, small_rounds, monkeypatch, are_alike):
    monkeypatch.setattr(markets, "_PAIRS_PER_MARKET", 10**6 if are_alike else 6000)
    users, items = factors(600, 1200 if are_alike else 210, dimensions=6)
    users, items, cap = (users[[0] * 600], items + 2 * users[0], 2) if are_alike else (users, items, 12)
    frames = [
        alsh_spark.recommend(users, items, K, max_users_per_item=cap, ignore_warnings="collapsed-vectors")
        for _ in range(1 + are_alike)
    ]
    found = list(ids_of(frames[0]).values())
    claims = true_scores(users, items) / np.linalg.norm(users, axis=1, keepdims=True)
    assert_capped(found, greedy_lists(claims, K, cap), claims, cap)
    assert found == list(ids_of(frames[-1]).values())
    account = alsh_spark.report_of(frames[0])["matches"]["max_users_per_item"]
    assert account["short_lists"] == 0 and 1 < account["rounds"] <= 14


@pytest.mark.thorough
@pytest.mark.newest
def test_floors_from_a_sample_settle_a_contested_cap_in_few_rounds(spark):
    users, items = factors(45_000, 600, dimensions=6)
    users += 2 * users.std() * np.sign(items[0])
    result = alsh_spark.recommend(users, items, K, max_users_per_item=900)
    claims = true_scores(users, items) / np.linalg.norm(users, axis=1, keepdims=True)
    found = np.array(list(ids_of(result).values()))
    assert found.shape == (45_000, K) and np.bincount(found.ravel()).max() == 900
    pairs = np.argsort(-claims, axis=None)[: claims.size // 2]
    counters = Ragged(2 * np.arange(len(pairs) + 1), np.column_stack([pairs // 600, 45_000 + pairs % 600]).ravel())
    greedy = claims.ravel()[pairs[take_greedily(counters, np.repeat([K, 900], [45_000, 600]))]]
    assert len(greedy) == found.size and np.take_along_axis(claims, found, axis=1).sum() > 0.99 * greedy.sum()
    assert alsh_spark.report_of(result)["matches"]["max_users_per_item"]["rounds"] <= 3


@pytest.mark.thorough
def test_a_cap_that_cannot_fill_the_lists_is_said_before_the_search(cli, tiny, tmp_path):
    flags = [*tiny.flags, "-k", 2, "--max-users-per-item", 1, "--output", tmp_path / "out"]
    code, _, error = cli("recommend", *flags, "--strict")
    assert code == 7 and "That would take a cap of 2" in error and "search and write" not in error
    assert cli("recommend", *flags)[0] == 0
    assert ids_of(tmp_path / "out") == {1: [10, 20], 2: [30]}


@pytest.mark.thorough
def test_several_vectors_are_published_as_one_user_with_its_columns_and_fallback(spark, tiny, tmp_path):
    rows = [
        ("a#1", [1.0, 0.0], "Ada"),
        ("a#1", [0.0, 5.0], "Ada"),
        ("a#1", None, "Ada"),
        ("b", None, "Bo"),
        ("b", [], "Bo"),
    ]
    users = spark.createDataFrame(rows, "id string, features array<float>, name string")
    options = {"several_vectors": True, "keep_user_cols": "name", "fallback": [30], "output": tmp_path / "out"}
    report = alsh_spark.publish(users, tiny.items, 2, **options)
    written = sorted(spark.read.parquet(str(tmp_path / "out")).collect())
    assert written == [("a#1", [(20, 10.0), (30, 5.0)], False, "Ada"), ("b", [(30, None)], True, "Bo")]
    assert (report["input"]["queries"], report["matches"]["several_vectors"]) == (2, {"vectors": 3, "users": 2})
    with pytest.raises(InputError, match="the rows of 'a#1' differ in keep_user_cols"):
        alsh_spark.recommend(
            users.selectExpr("id", "features", "string(features) as name"),
            tiny.items,
            **dict(list(options.items())[:3]),
        )


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("genres", "expected"),
    [
        (["Action|Comedy", "Comedy|Drama", "Drama"], [10, 30]),
        (["[a, b]", "[b]", "[]"], [10, 30]),
        (["Home|Kitchen", "Home|Garden", "Home|Garden"], [10, 20]),
    ],
    ids=["tags", "brackets", "paths"],
)
def test_text_is_a_list_of_categories_only_if_it_holds_tags(tiny, genres, expected):
    details = pa.table({"id": [10, 20, 30], "genres": genres})
    lists = alsh_spark.recommend(tiny.users, tiny.items, item_details=details, quota_col="genres", quota=1)
    assert ids_of(lists)[1] == expected


@pytest.mark.thorough
def test_max_score_keeps_a_score_that_equals_it_and_weights_must_be_positive(spark, tiny):
    lists = alsh_spark.recommend(tiny.users, tiny.items, 2, max_score=2.5, global_mean=0.5)
    assert lists_of(lists) == {1: [(20, 2.5), (30, 0.5)], 2: [(20, 2.5), (30, 1.5)]}
    assert alsh_spark.report_of(lists)["matches"]["max_score"]["share_of_lists_changed"] == 0.5
    weighted = tiny.items.selectExpr("*", "if(id = 30, 4, 1) as boost", "id - 10 as wrong")
    assert ids_of(alsh_spark.recommend(tiny.users, weighted, 1, item_weight_col="boost")) == {1: [10], 2: [30]}
    similar = alsh_spark.similar_items(weighted, 1, item_weight_col="boost", similarity="cosine")
    assert lists_of(similar)[20] == [(30, pytest.approx(4 * 0.5**0.5))]
    with pytest.raises(InputError, match=r"1 of 3 rows have a weight that is .* not above 0 .*\(ids 10\)"):
        alsh_spark.recommend(tiny.users, weighted, item_weight_col="wrong")


@pytest.mark.parametrize(
    "values", [{"item_weight_col": "w", "similarity": "euclidean"}, {"min_score": 2, "max_score": 1}], ids=str
)
def test_a_combination_that_cannot_work_is_refused_before_anything_is_read(values):
    with pytest.raises(SettingsError):
        alsh_spark.recommend(None, None, **values)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "values",
    [
        {"diversity": 0.5, "max_score": 1, "where": "user.id < 0 AND item.id > user.id"},
        {"max_users_per_item": 1, "several_vectors": True, "min_score": 99},
    ],
    ids=["no user passes", "no score does"],
)
def test_rules_that_leave_nothing_give_empty_lists(tiny, values):
    assert ids_of(alsh_spark.recommend(tiny.users, tiny.items, **values)) == {1: [], 2: []}
    assert ids_of(alsh_spark.recommend(tiny.users.limit(0), tiny.items, ignore_warnings="empty-input", **values)) == {}
