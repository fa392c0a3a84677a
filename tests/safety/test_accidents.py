"""With no safety option set, a broken input stops the run, and the last result stays as it was."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import alsh_spark
from alsh_spark import AlshError, InputError, SettingsError, ShrinkError
from alsh_spark.ml import TopK
from alsh_spark.reading.files import limits
from tests.reference import ids_of, vector_table
from tests.safety.conftest import ITEM_IDS, ITEMS, PAIRS, SEEN, USER_IDS, USERS, files_in, lines, right_lists

pytestmark = pytest.mark.newest

SWAPPED = [(item, user) for user, item in PAIRS]
IN_LINES = [(user, *ITEM_IDS[items]) for user, items in zip(USER_IDS, SEEN, strict=True)]
WITH_ROW_NUMBERS = vector_table(ITEMS, item_id=ITEM_IDS)
GROUPS = {
    "users": vector_table(USERS, USER_IDS, land=["de"] * 40),
    "items": vector_table(ITEMS, ITEM_IDS, land=["DE"] * 60),
}
ACCIDENTS = {
    "users of no bytes": ({"users": ""}, (), 3, "users: there are no rows"),
    "3 of 60 items": ({"items": vector_table(ITEMS[:3], ITEM_IDS[:3])}, (), 6, "the items fell from 60 to 3"),
    "all-zero users": ({"users": vector_table(0 * USERS, USER_IDS)}, (), 3, "are all zeros"),
    "items that are alike": ({"items": vector_table(0 * ITEMS + 1, ITEM_IDS)}, (), 3, "are the same"),
    "groups de and DE": (GROUPS, ("--group-col", "land"), 3, "'de' does not"),
    "swapped exclusions": ({"exclude": lines(SWAPPED, "user_id,item_id")}, (), 3, "Are the two swapped"),
    "exclusions of no bytes": ({"exclude": ""}, (), 3, "exclude holds no pair"),
    "half of the exclusions": ({"exclude": lines(PAIRS[::2], "user_id,item_id")}, (), 8, "'pairs' is 60"),
    "no exclusions": ({"exclude": None}, (), 8, "the last run had the input exclude"),
    "two item columns": (
        {"exclude": lines([(user, 100, item) for user, item in PAIRS], "user,movie_id,product_id")},
        (),
        3,
        "both 'movie_id' and 'product_id'",
    ),
    "a second item column beside item_id": (
        {"exclude": lines([(user, 100, item) for user, item in PAIRS], "user_id,item_id,product_id")},
        (),
        3,
        "both 'item_id' and 'product_id'",
    ),
    "lines that could be lists": ({"exclude": lines(IN_LINES, mark=" ")}, (), 3, "--exclude-layout lists"),
    "a deny list of no bytes": ({"deny": ""}, (), 3, "is blank"),
    "a deny list of strangers": ({"deny": "item_id\n7\n8\n"}, (), 3, "only 0 of its 2 ids"),
    "row numbers in id": ({"items": WITH_ROW_NUMBERS, "exclude": None}, (), 3, "'item_id' could be the id too"),
    "a bias that is left out": ({"items": vector_table(ITEMS, ITEM_IDS, bias=ITEMS[:, 0])}, (), 3, "--item-bias-col"),
    "many invalid rows": (
        {"users": vector_table(np.where(USER_IDS[:, None] < 1006, np.nan, USERS), USER_IDS)},
        ("--on-invalid", "skip"),
        3,
        "a large share of rows was set aside",
    ),
}


@pytest.mark.thorough_after(2)
@pytest.mark.parametrize("name", ACCIDENTS)
def test_broken_night_leaves_the_last_result(shop, name):
    inputs, flags, exit_code, cause = ACCIDENTS[name]
    before = files_in(shop.output)
    code, _, err = shop.night(*flags, **inputs)
    assert (code, cause in err.splitlines()[-1]) == (exit_code, True), err
    assert "search and write" not in err
    assert files_in(shop.output) == before


def test_the_error_names_the_way_through(shop):
    broken = {"users": vector_table(USERS[:12]), "exclude": None}
    code, _, err = shop.night(**broken)
    assert (code, "Have indexes taken the place of the ids?" in err) == (6, True)
    assert shop.night(*re.search(r"pass (--ignore-warnings) (\S+)", err).groups(), **broken)[0] == 0
    assert list(shop.lists()) == list(range(12))


@pytest.mark.thorough
@pytest.mark.parametrize("output", ["--output", "--output-table"])
def test_indexes_in_place_of_user_ids_are_stopped(spark, tmp_path, output):
    place = {"output": tmp_path / "out"} if output == "--output" else {"output_table": "renumbered"}
    alsh_spark.publish(vector_table(USERS, USER_IDS), ITEMS, overwrite=True, **place)
    for is_dry in (True, False):
        with pytest.raises(alsh_spark.UnusualError, match=r"still there is 0\.0%"):
            alsh_spark.publish(USERS, ITEMS, overwrite=True, dry_run=is_dry, **place)
    rows = spark.table("renumbered") if "output_table" in place else tmp_path / "out"
    assert list(ids_of(rows)) == list(USER_IDS)


@pytest.mark.thorough
def test_repeated_rules_add_up(shop):
    rest = shop.saved("rest", lines(PAIRS[60:], "user_id,item_id"))
    flags = ["--exclude", rest, "--deny", shop.saved("more", "item_id\n101\n")]
    flags += ["--where", "item.id <> 102 OR item.id < 0", "--where", "item.id <> 103"]
    assert shop.night(*flags, exclude=lines(PAIRS[:60], "user_id,item_id"), deny="item_id\n100\n")[0] == 0
    assert shop.lists() == right_lists(denied=range(100, 104))


@pytest.mark.thorough
def test_one_broken_part_of_the_exclusions_stops_the_run(shop):
    code, _, err = shop.night("--exclude", shop.saved("rest", lines(SWAPPED[:3], "user_id,item_id")))
    assert (code, "error: exclude 2: " in err) == (3, True)


@pytest.mark.thorough
def test_columns_of_dimensions_are_matched_by_name(cli, tmp_path):
    (tmp_path / "users.csv").write_text("id,action,comedy\n1,1.0,0.0\n2,0.0,1.0\n")
    (tmp_path / "items.csv").write_text("id,comedy,action\n10,1.0,0.1\n20,0.1,1.0\n")
    (tmp_path / "other.csv").write_text("id,drama,comedy\n1,1.0,0.0\n")
    users, items = ("--users", tmp_path / "users.csv"), ("--items", tmp_path / "items.csv")
    assert cli("recommend", *users, *items, "-k", 1, "--output", tmp_path / "a")[0] == 0
    assert cli("index", *users, *items, "-k", 1, "--output", tmp_path / "index")[0] == 0
    assert cli("recommend", *users, "--index", tmp_path / "index", "--output", tmp_path / "b")[0] == 0
    assert ids_of(tmp_path / "a") == ids_of(tmp_path / "b") == {1: [20], 2: [10]}
    code, _, err = cli("recommend", "--users", tmp_path / "other.csv", *items, "--output", tmp_path / "c")
    assert (code, "Give both the same columns" in err) == (3, True)


@pytest.mark.thorough
def test_a_column_that_both_sides_have_beside_numbered_ones_is_refused(spark):
    items = pd.DataFrame({"id": [1, 2], "f0": [1.0, 0.0], "f1": [0.0, 1.0], "price": [0.5, 9.5]})
    assert ids_of(alsh_spark.recommend(items.drop(columns="price"), items, 1)) == {1: [1], 2: [2]}
    with pytest.raises(InputError, match="'price' could be dimensions too"):
        alsh_spark.recommend(items, items)


@pytest.mark.thorough
def test_the_sides_of_factorize_must_be_of_one_run_and_not_swapped(cli, shop, tmp_path):
    ratings = shop.saved("ratings.csv", lines(PAIRS, "user_id,item_id"))
    for name, log in (("a", ratings), ("b", shop.saved("later.csv", lines(PAIRS[3:], "user_id,item_id")))):
        assert cli("factorize", "--ratings", log, "--rank", 4, "--output", tmp_path / name)[0] == 0

    def night(users, items):
        sides = ("--users", tmp_path / users, "--items", tmp_path / items)
        return cli("recommend", *sides, "--output", tmp_path / "runs", "--keep-runs", 2)

    assert night("a/users", "a/items")[0] == 0
    good = alsh_spark.latest_path(tmp_path / "runs")
    for sides, cause in [(("a/users", "b/items"), "from the training run")] * 2 + [(("a/items", "a/users"), "Swap")]:
        code, _, err = night(*sides)
        assert (code, cause in err.splitlines()[-1]) == (3, True)
    assert len(ids_of(good)) == 40 and alsh_spark.latest_path(tmp_path / "runs") == good


@pytest.mark.thorough
@pytest.mark.parametrize("command", ["factorize", "split", "fold-in", "index", "similar-pairs"])
def test_every_command_stops_at_an_input_that_was_cut_short(cli, shop, tmp_path, command):
    def run(share, *flags):
        ratings = ("--ratings", shop.saved("ratings.csv", lines(PAIRS[: int(120 * share)], "user_id,item_id")))
        count = int(60 * share) if command != "fold-in" else 60
        items = ("--items", shop.saved("items", vector_table(ITEMS[:count], ITEM_IDS[:count])))
        own = {
            "factorize": (*ratings, "--rank", 2),
            "split": (*ratings, "--share", 0.34),
            "fold-in": (*ratings, *items, "--model", "als"),
            "index": (*items, "--users", shop.saved("users", vector_table(USERS))),
            "similar-pairs": (*items, "--min-score", 1),
        }[command]
        return cli(command, *own, "--output", tmp_path / "made", "--overwrite", *flags)

    assert run(1)[0] == 0
    before = files_in(tmp_path / "made")
    code, _, err = run(0.5)
    assert (code, "--ignore-warnings count-changed " in err, files_in(tmp_path / "made")) == (6, True, before)
    assert run(0.5, "--ignore-warnings", "count-changed")[0] == 0


@pytest.mark.thorough
def test_fold_in_needs_a_word_on_a_model_that_is_not_its_own(spark):
    ratings = [("new", 0, 2.0), ("new", 1, 1.0)]
    with pytest.raises(SettingsError, match="--model als"):
        alsh_spark.fold_in(ratings, ITEMS)
    orthonormal = np.linalg.qr(ITEMS)[0]
    assert alsh_spark.fold_in(ratings, orthonormal).first().features == pytest.approx(
        [2, 1] @ orthonormal[:2], abs=1e-6
    )


@pytest.mark.thorough
@pytest.mark.parametrize("replacing", [("--overwrite",), ("--keep-runs", 2)])
def test_a_run_replaces_only_its_own_kind(cli, tiny, tmp_path, replacing):
    assert cli("index", *tiny.flags, "--output", tmp_path / "index", *replacing)[0] == 0
    assert cli("recommend", *tiny.flags, "--output", tmp_path / "lists", *replacing)[0] == 0
    before = files_in(tmp_path)
    for command, output, cause in [
        (("recommend", *tiny.flags), "index", "holds a saved index"),
        (("index", *tiny.flags), "lists", "holds lists"),
        (("similar-pairs", *tiny.flags[2:], "--min-score", 1), "lists", "holds lists"),
        (("recommend", *tiny.flags[2:], "--direction", "similar"), "lists", "holds no lists of similar_id"),
    ]:
        code, _, err = cli(*command, "--output", tmp_path / output, *replacing)
        assert (code, cause in err) == (4, True), err
    with pytest.raises(alsh_spark.OutputError, match="is no saved stage"):
        TopK().write().overwrite().save(str(tmp_path / "index"))
    assert files_in(tmp_path) == before


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("common", "options"),
    [("vector", {}), ("bias", {}), ("column", {}), ("vector", {"nodes": 2}), ("vector", {"similarity": "cosine"})],
    ids=["vector", "bias", "column", "routed", "cosine"],
)
def test_scores_with_a_large_common_part_give_the_right_lists(spark, tmp_path, common, options):
    users, items, biases = USERS.astype(float), ITEMS.astype(float), np.zeros(60)
    if common == "vector":
        items += 1e5 if options else 2e5
    elif common == "bias":
        biases, options = 1e7 + np.arange(60) % 3, {"item_bias_col": "bias"}
    else:
        users[:, 0], items[:, 0] = 1e7, 1
    directions = items / np.linalg.norm(items, axis=1, keepdims=True) if "similarity" in options else items
    scores = users @ directions.T + biases
    rows = pd.DataFrame({"id": range(60), "features": list(items), "bias": biases})
    alsh_spark.build_index(rows, users, 5, **options).save(tmp_path / "index")
    for lists in (
        alsh_spark.recommend(users, rows, 5, **options),
        alsh_spark.load_index(tmp_path / "index").update(rows[:5]).recommend(users),
    ):
        found = dict(lists.collect())
        assert [{item for item, _ in found[user]} for user in range(40)] == list(map(set, scores.argsort()[:, -5:]))
        if "similarity" not in options:
            assert [found[user][0].score for user in range(40)] == pytest.approx(scores.max(axis=1), rel=1e-6)


def test_a_positive_limit_on_minus_a_distance_is_refused():
    with pytest.raises(SettingsError, match="minus the distance"):
        alsh_spark.similar_pairs(ITEMS, 0.5, similarity="euclidean")


@pytest.mark.thorough
def test_given_lists_keep_the_order_of_scores_that_tie_in_float32(spark, tmp_path):
    flat = pd.DataFrame({"user_id": 1, "item_id": [10, 20, 30], "score": [1700000000, 1700000001, 1700000002]})
    alsh_spark.publish(lists=flat, output=tmp_path / "out")
    assert ids_of(tmp_path / "out") == {1: [30, 20, 10]}


@pytest.mark.thorough
def test_split_loses_no_column_and_passes_on_no_nan(cli, shop, tmp_path, monkeypatch):
    rated = [(*pair, "NaN" if place == 7 else 3) for place, pair in enumerate(PAIRS)]
    output = ("--share", 0.34, "--output", tmp_path / "split")
    code, _, err = cli("split", "--ratings", shop.saved("r.csv", lines(rated, "user_id,item_id,rating")), *output)
    assert (code, "1 of 120 rows have a rating that is missing" in err) == (3, True)
    users, items = zip(*PAIRS, strict=True)
    clocks = pa.array(range(120), pa.time64("us"))
    pq.write_table(pa.table({"user_id": users, "item_id": items, "clock": clocks}), tmp_path / "r.parquet")
    monkeypatch.setattr(limits, "LARGEST_WHOLE_FILE", 100)
    code, _, err = cli("split", "--ratings", tmp_path / "r.parquet", *output)
    assert (code, "lacks the types of the columns 'clock'" in err, (tmp_path / "split").exists()) == (3, True, False)


@pytest.mark.thorough
def test_functions_raise(spark):
    zeros = spark.createDataFrame([(1, [0.0] * 6)], "id long, features array<float>")
    items = spark.createDataFrame(list(enumerate(ITEMS.tolist())), "id long, features array<float>")
    index = alsh_spark.build_index(items, USERS)
    for call in (
        lambda **gates: alsh_spark.recommend(zeros, items, **gates),
        lambda **gates: alsh_spark.top_users(zeros, items, **gates),
        lambda **gates: alsh_spark.similar_pairs(0 * ITEMS, 1, **gates),
        lambda **gates: alsh_spark.build_index(items, zeros, **gates),
        lambda **gates: index.recommend(zeros, **gates),
        lambda **gates: index.update(zeros, **gates),
        lambda **gates: TopK(ignoreWarnings=gates.get("ignore_warnings")).fit(items).transform(zeros),
    ):
        with pytest.raises(AlshError, match="ignore_warnings='collapsed-vectors'"):
            call()
        assert call(ignore_warnings="collapsed-vectors") is not None
    with pytest.raises(ShrinkError, match="the items fell from 60 to 20"):
        index.update(remove=range(40))
