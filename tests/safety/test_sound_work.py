"""Sound work passes with no flag. A gate that cries wolf gets switched off."""

import numpy as np
import pandas as pd
import pytest

import alsh_spark
from tests.reference import factors, ids_of, vector_table
from tests.safety.conftest import ITEM_IDS, ITEMS, PAIRS, USER_IDS, USERS, lines, right_lists

pytestmark = pytest.mark.newest

MORE_USERS, MORE_ITEMS = (np.vstack(both) for both in zip((USERS, ITEMS), factors(100, 200, 6, seed=1), strict=True))
TURN = np.linalg.qr(np.random.default_rng(0).standard_normal((6, 6)))[0].astype(np.float32)
RETRAINED = [side @ TURN + 0.2 * noise for side, noise in zip((USERS, ITEMS), factors(40, 60, 6, seed=2), strict=True)]
RETIRED = lines([[id_] for id_ in (*range(50), 100)], "item_id")


def sides(users, items):
    return {
        "users": vector_table(users, 1000 + np.arange(len(users))),
        "items": vector_table(items, 100 + np.arange(len(items))),
    }


SOUND = {
    "the same night again": ({}, (), {}),
    "a smaller k": ({}, ("-k", 1), {"k": 1}),
    "a larger k": ({}, ("-k", 20), {"k": 20}),
    "growth": (sides(MORE_USERS, MORE_ITEMS), (), {"users": MORE_USERS, "items": MORE_ITEMS}),
    "a little churn": (sides(USERS[:34], ITEMS), (), {"users": USERS[:34]}),
    "a retrained model": (sides(*RETRAINED), (), {"users": RETRAINED[0], "items": RETRAINED[1]}),
    "a deny list with retired ids": ({"deny": RETIRED}, (), {"denied": [100]}),
    "a deny list with only its header": ({"deny": "item_id\n"}, (), {}),
    "ratings with no header": ({"exclude": lines([(*pair, 4, 881250949) for pair in PAIRS], mark="\t")}, (), {}),
    "item_id as a copy of id": ({"items": vector_table(ITEMS, ITEM_IDS, item_id=ITEM_IDS)}, (), {}),
    "a code beside a real id": ({"items": vector_table(ITEMS, ITEM_IDS, sku=[f"s{id_}" for id_ in ITEM_IDS])}, (), {}),
}


@pytest.mark.thorough_after(2)
@pytest.mark.parametrize("name", SOUND)
def test_sound_night_is_published(shop, name):
    inputs, flags, truth = SOUND[name]
    code, _, err = shop.night(*flags, **inputs)
    assert code == 0, err
    assert shop.lists() == right_lists(**truth)


@pytest.mark.thorough
def test_notes_stop_only_a_run_that_asks_for_that(shop):
    assert shop.night("--stop-if-unusual")[0] == 8
    assert shop.night("--strict", deny=RETIRED)[0] == 7
    config = shop.saved("job.toml", "strict = true\n")
    assert shop.night("--config", config, "--no-strict", deny=RETIRED)[0] == 0
    assert shop.report()["warning_names"] == ["unmatched-ids"]


@pytest.mark.thorough
def test_max_shrink_moves_the_limit_both_ways(shop):
    assert shop.night("--max-shrink", 0.05, "--ignore-warnings", "count-changed", **sides(USERS[:36], ITEMS))[0] == 6
    assert shop.night("--max-shrink", 0.8, **sides(USERS[:10], ITEMS))[0] == 0
    assert shop.lists() == right_lists(users=USERS[:10])


@pytest.mark.thorough
def test_a_smaller_k_is_no_fall_for_a_table_either(spark):
    for k in (10, 2):
        alsh_spark.publish(USERS, ITEMS, k, output_table="fewer", overwrite=True)
    assert {len(items) for items in ids_of(spark.table("fewer")).values()} == {2}


@pytest.mark.thorough
def test_a_fixed_z_has_no_target_to_miss(world):
    lists = alsh_spark.recommend(world.users, world.items, z=0.0)
    assert alsh_spark.report_of(lists)["recall"]["mean"] < 0.95
    with pytest.raises(alsh_spark.RecallError):
        alsh_spark.recommend(world.users, world.items, z=0.0, min_recall=0.95)


@pytest.mark.thorough
def test_some_users_may_be_asked_with_the_exclusions_of_all(spark):
    items = vector_table(ITEMS, ITEM_IDS)
    one = alsh_spark.recommend(vector_table(USERS[:1], USER_IDS[:1]), items, 5, exclude=PAIRS)
    assert ids_of(one) == right_lists(users=USERS[:1])
    newcomer = alsh_spark.recommend(vector_table(USERS[:1], [5000]), items, 5, exclude=PAIRS)
    assert ids_of(newcomer)[5000] == right_lists(hidden=())[1000]


@pytest.mark.thorough
def test_three_rows_in_a_notebook_may_look_odd(spark):
    users = pd.DataFrame({"id": [1, 2, 3], "features": [[1.0, 0], [0, 1.0], [0, 0.0]], "land": ["a", "x", "y"]})
    items = pd.DataFrame({"id": [1, 2, 3], "features": [[3.0, 0], [2.0, 2], [None, 1.0]], "land": "a"})
    items = items.assign(brand_id=[7, 8, 9], genre=["p", "q", "r"])
    lists = alsh_spark.recommend(users, items, 2, group_col="land", quota_col="genre", quota=1, on_invalid="skip")
    assert ids_of(lists) == {1: [1, 2], 2: [], 3: []}


@pytest.mark.thorough
def test_dated_runs_can_exclude_their_own_last_lists(cli, shop, tmp_path):
    inputs = [word for name, rows in sides(USERS, ITEMS).items() for word in (f"--{name}", shop.saved(name, rows))]
    runs, best = tmp_path / "runs", right_lists(20, hidden=())
    for start in (0, 10, 0, 10):
        code, _, err = cli("recommend", *inputs, "--exclude", runs, "--output", runs, "--keep-runs", 3)
        assert code == 0, err
        assert ids_of(alsh_spark.latest_path(runs)) == {user: own[start : start + 10] for user, own in best.items()}
