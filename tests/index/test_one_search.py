"""Every way to ask an index is one search, and keeps the same promises."""

import time
from datetime import datetime, timedelta
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import alsh_spark
from alsh_spark import InputError, SettingsError
from alsh_spark.ml import TopK
from tests.reference import assert_promises, best_lists, factors, ids_of, lists_of, true_scores, under_quota

pytestmark = [pytest.mark.newest, pytest.mark.usefixtures("eager_hashing")]


def frame(spark, vectors, ids=None, **columns):
    ids = range(len(vectors)) if ids is None else ids
    rows = pd.DataFrame({"id": ids, "features": [list(map(float, vector)) for vector in vectors], **columns})
    return spark.createDataFrame(rows)


def drawn_rules(rng):
    """Settings, and what each does to the true (users, items) scores, given both sides' columns."""
    choices = {
        "group_col": ("land", lambda user, item: user["land"][:, None] == item["land"]),
        "where": (
            "item.age <= user.age AND item.age > 0",
            lambda user, item: (item["age"] <= user["age"][:, None]) & (item["age"] > 0),
        ),
        "seen_col": ("seen", lambda user, item: (user["seen"][:, :, None] != np.arange(len(item["age"]))).all(axis=1)),
    }
    return {name: rule for name, rule in choices.items() if rng.random() < 0.5}


@pytest.mark.thorough_after(1)
@pytest.mark.parametrize("seed", range(12))
@pytest.mark.long_after(8)
def test_any_rules_plan_update_and_entry_point_give_the_lists_of_brute_force(spark, tmp_path, seed):
    rng = np.random.default_rng(seed)
    entry = ("search", "index.recommend", "recommend", "sql", "stage", "saved")[seed % 6]
    similarity = str(rng.choice(["inner", "cosine", "euclidean"]))
    users, items = factors(120, 300, dimensions=6, seed=seed)
    user = {
        "land": rng.integers(2, size=120),
        "age": rng.integers(9, size=120),
        "seen": rng.integers(300, size=(120, 4)),
    }
    item = {"land": rng.integers(2, size=300), "age": rng.integers(9, size=300), "genre": rng.integers(4, size=300)}
    rules = {} if entry == "sql" else drawn_rules(rng)
    settings = {name: value for name, (value, _) in rules.items()} | {"similarity": similarity}
    if rng.random() < 0.4:
        settings |= {"quota_col": "genre", "quota": 2}
    plan = {} if entry in ("search", "sql", "stage") else {"plan": str(rng.choice(["routed", "sharded"])), "nodes": 2}
    asking, allowed = frame(spark, users, **user | {"seen": user["seen"].tolist()}), np.ones((120, 300), bool)

    if entry == "recommend":
        lists = alsh_spark.recommend(asking, frame(spark, items, **item), 5, **settings, **plan)
    elif entry == "stage":
        params = {name.replace("_col", "Col"): value for name, value in settings.items()}
        lists = TopK(k=5, **params).fit(frame(spark, items, **item)).transform(asking).select("id", "recommendations")
    else:
        index = alsh_spark.build_index(frame(spark, items, **item), asking, 5, deny=[0, 1], **settings, **plan)
        allowed[:, :2] = False
        if seed >= 6 or rng.random() < 0.5:
            items[:20] = 3 * items[280:]
            index = index.update(frame(spark, items, **item).where("id < 20"), remove=[50, 51])
            allowed[:, 50:52] = False
        if entry == "saved":
            index.save(tmp_path / "index")
            index = alsh_spark.load_index(tmp_path / "index")
        if entry == "sql":
            index.register(f"top_{seed}")
        ask = {"search": index.search, "sql": lambda rows: rows.selectExpr("id", f"top_{seed}(features)")}
        lists = ask.get(entry, index.recommend)(asking)

    for _, allows in rules.values():
        allowed &= allows(user, item)
    if similarity == "cosine":
        users, items = (side / np.linalg.norm(side, axis=1, keepdims=True) for side in (users, items))
    scores = -np.linalg.norm(users[:, None] - items, axis=2) if similarity == "euclidean" else true_scores(users, items)
    scores = np.where(allowed, scores, -np.inf)
    found = list(lists_of(lists).values())
    if "quota" in settings:
        assert all(np.bincount(item["genre"][[id_ for id_, _ in pairs]]).max(initial=0) <= 2 for pairs in found)
        best = best_lists(under_quota(scores, item["genre"], 2), 5)
        recalls = [np.isin([i for i, _ in own], [i for i, _ in pairs]) for own, pairs in zip(best, found, strict=True)]
        assert np.concatenate(recalls).mean() >= 0.97
    else:
        assert assert_promises(found, scores, 5).mean() >= 0.97


@pytest.mark.thorough
@pytest.mark.parametrize("change", ["weights", "min_score"])
def test_a_search_that_leaves_what_tuning_saw_keeps_its_recall(spark, change):
    users, items = factors(4000, 30_000, dimensions=24, unit_items=True)
    users /= np.linalg.norm(users, axis=1, keepdims=True)
    rows, asking = pd.DataFrame({"id": range(30_000), "features": list(items), "boost": 1.0}), frame(spark, users[:300])
    if change == "weights":
        index = alsh_spark.build_index(rows, users, item_weight_col="boost").update(rows[:100].assign(boost=5.0))
        items[:100] *= 5
        lists = index.search(asking)
    else:
        lists = alsh_spark.build_index(rows, users, min_score=0.95).search(asking, min_score=0)
    assert assert_promises(list(lists_of(lists).values()), true_scores(users[:300], items), 10).mean() >= 0.99


@pytest.mark.thorough
def test_later_ages_are_never_compared_as_text(spark):
    items, where = frame(spark, [[2], [1]], min_age=[18, 6]), "item.min_age <= user.age AND user.age > 8"
    index = alsh_spark.build_index(items, frame(spark, [[1]], age=[30]), where=where)
    as_text = frame(spark, [[1]] * 2, age=["9", "30"])
    assert ids_of(index.search(as_text)) == ids_of(index.recommend(as_text)) == {0: [1], 1: [0, 1]}
    with_a_word = frame(spark, [[1]] * 2, age=["old", "30"])
    assert ids_of(index.search(with_a_word, on_invalid="skip")) == {0: [], 1: [0, 1]}

    of_text = alsh_spark.build_index(items.withColumn("min_age", items.min_age.cast("string")), as_text, where=where)
    for ask in (of_text.search, of_text.recommend):
        with pytest.raises(Exception, match=r"cannot hold|Cast their column"):
            ask(frame(spark, [[1]], age=[9])).collect()


@pytest.mark.thorough
@pytest.mark.parametrize("groups", [[12345678.0, 12345678.5], [Decimal("1.50"), Decimal("2.00")]], ids=str)
def test_groups_that_are_numbers_are_spelt_alike_in_every_search(spark, groups):
    rows = frame(spark, [[1], [1]], shop=groups)
    index = alsh_spark.build_index(rows, rows, group_col="shop")
    assert ids_of(index.search(rows)) == ids_of(index.recommend(rows)) == {0: [0], 1: [1]}


@pytest.mark.thorough
def test_the_clock_is_read_at_the_query(spark, tmp_path):
    expiry = datetime.now() + timedelta(seconds=1)
    items = frame(spark, [[2], [1]], expires=[expiry, expiry + timedelta(days=1)])
    users = frame(spark, [[1]])
    alsh_spark.build_index(items, users, where="item.expires > now() - INTERVAL 8 SECONDS").save(tmp_path / "index")
    index = alsh_spark.load_index(tmp_path / "index")
    assert index.report["input"]["catalogue"] == 2
    time.sleep(max(0, (expiry - datetime.now()).total_seconds() + 8))
    assert ids_of(index.search(users)) == ids_of(index.recommend(users)) == {0: [1]}
    with pytest.raises(SettingsError, match="reads the clock"):
        index.register("fresh")


@pytest.mark.thorough
def test_a_saved_index_keeps_its_deny_list_and_its_columns_types(cli, tmp_path):
    files = {
        "items": "id,features,zip\n1,[3],01067\n2,[2],10115\n3,[1],10115\n",
        "users": "id,features,zip\n7,[1],10115\n8,[1],01067\n",
        "later": "id,features,zip\n2,[5],10115\n4,[4],10115\n",
        "one": "id,features,zip\n7,[1],10115\n",
        "deny": "item_id\n2\n",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    index, deny = ("--output", tmp_path / "index", "--keep-runs", 3), ("--deny", tmp_path / "deny")
    sides = ("--items", tmp_path / "items", "--users", tmp_path / "users")
    assert cli("index", *sides, *deny, "--where", "item.zip = user.zip", *index)[0] == 0
    assert cli("index", "--index", tmp_path / "index", "--items", tmp_path / "later", *index)[0] == 0
    query = ("recommend", "--index", tmp_path / "index", "--users", tmp_path / "one")
    assert cli(*query, "--output", tmp_path / "a")[0] == cli(*query, *deny, "--output", tmp_path / "b")[0] == 0
    assert ids_of(tmp_path / "a") == ids_of(tmp_path / "b") == {7: [4, 3]}


@pytest.mark.thorough
@pytest.mark.parametrize("replacing", [{"keep_runs": 3}, {"overwrite": True}], ids=str)
def test_a_save_from_a_stale_index_stops(spark, tmp_path, replacing):
    users, items = factors(5, 40)
    alsh_spark.build_index(items, users).save(tmp_path / "index", **replacing)
    first, second = (alsh_spark.load_index(tmp_path / "index").update(remove=[gone]) for gone in (0, 1))
    first.save(tmp_path / "index", **replacing)
    with pytest.raises(InputError, match="would undo that change"):
        second.save(tmp_path / "index", **replacing)
    first.update(remove=[2]).save(tmp_path / "index", **replacing)
    assert set(ids_of(alsh_spark.load_index(tmp_path / "index").recommend(users, 40))[0]) == set(range(40)) - {0, 2}


def test_a_function_needs_a_name_and_a_stage_its_columns(spark, tiny):
    index = alsh_spark.build_index(tiny.items, tiny.users, 1)
    for name in (None, ""):
        with pytest.raises(SettingsError, match="name must be"):
            index.register(name)
    index.register("`best item`")
    assert ids_of(tiny.users.selectExpr("id", "`best item`(features)")) == {1: [10], 2: [20]}
    with pytest.raises(InputError, match="there is no column 'features'"):
        TopK().fit(tiny.items.drop("features"))
    with pytest.raises(SettingsError, match="does not take exclude"):
        index.search(tiny.users, exclude=[])
