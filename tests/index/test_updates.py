"""Updating an index, and saving only what has changed."""

import json
import shutil
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

import alsh_spark
from alsh_spark import InputError, SettingsError
from alsh_spark.index_format import edition
from alsh_spark.publishing.folders.dated import DatedRuns
from tests import stored
from tests.conftest import ROOT, thorough
from tests.reference import (
    assert_hashed,
    assert_promises,
    factors,
    ids_of,
    lists_of,
    same_lists,
    true_scores,
    vector_table,
    write_table,
)

pytestmark = pytest.mark.usefixtures("eager_hashing")

FIXTURES = ROOT / "tests" / "fixtures"


def recall_of(lists, ids, scores, k):
    columns = {id_: column for column, id_ in enumerate(ids)}
    numbered = [[(columns[id_], score) for id_, score in pairs] for pairs in lists_of(lists).values()]
    return assert_promises(numbered, scores, k).mean()


def parts_of(root):
    """For each run's folder, whether it holds a whole index or changes."""
    runs = sorted(path for path in root.glob("20*"))
    return ["changes" if (run / "part=changes").exists() else "whole" for run in runs]


@pytest.mark.thorough
def test_the_command_updates_dated_runs_without_copying(cli, tiny, tmp_path):
    root = tmp_path / "index"
    assert cli("index", *tiny.flags, "-k", 2, "--output", root, "--keep-runs", 2)[0] == 0
    (tmp_path / "new.csv").write_text("id,f0,f1\n" + "".join(f"{100 + n},0,{-n}\n" for n in range(30)))
    (tmp_path / "changed.csv").write_text("id,f0,f1\n20,0,9\n40,1,0\n")
    (tmp_path / "gone.txt").write_text("10\n")
    update = ["index", "--index", root, "--output", root, "--keep-runs", 2]
    assert "would pay, since more than half" in cli(*update, "--items", tmp_path / "new.csv")[1]
    code, out, err = cli(*update, "--items", tmp_path / "changed.csv", "--remove", tmp_path / "gone.txt")
    assert (code, "33 items" in out, "1 added, 1 replaced, 1 removed" in out) == (0, True, True), err
    assert parts_of(root) == ["whole", "changes"]
    assert ids_of(alsh_spark.load_index(root).recommend(tiny.users)) == {1: [40, 20], 2: [20, 30]}
    alone = shutil.copytree(alsh_spark.latest_path(root), tmp_path / "alone")
    with pytest.raises(InputError, match="no longer beside it"):
        alsh_spark.load_index(alone)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("rounds", "values"),
    [
        pytest.param(30, {}, marks=[pytest.mark.newest, pytest.mark.long]),
        pytest.param(3, {"nodes": 3}, marks=pytest.mark.each_spark),
    ],
    ids=str,
)
def test_random_rounds_with_saves_and_loads_match_brute_force(tmp_path, monkeypatch, rounds, values):
    monkeypatch.setattr(edition, "MOST_SEGMENTS", 3)
    rng = np.random.default_rng(0)
    users, pool = factors(150, 3000, unit_items=True)
    held = dict(enumerate(pool[:1000]))
    index = alsh_spark.build_index(vector_table(pool[:1000]), users, 5, method="exact", **values)
    frame = index._edition.spark.read.parquet(write_table(vector_table(users), tmp_path / "users"))
    stood_on = set()
    for number in range(rounds):
        ids = rng.choice(1300, 40, replace=False).tolist()
        vectors = pool[rng.integers(3000, size=30)]
        index = index.update(vector_table(vectors, ids[:30]), ids[30:] if number % 5 else None)
        held |= dict(zip(ids, vectors, strict=False))
        held = {id_: held[id_] for id_ in sorted(held) if not (number % 5 and id_ in ids[30:])}
        assert index.report["input"]["catalogue"] == len(held)
        if number % 3 != 2 or values:
            index.save(tmp_path / "index", keep_runs=2)
            stood_on.add(
                len(
                    json.loads(Path(alsh_spark.latest_path(tmp_path / "index"), "_report.json").read_text())[
                        "stands_on"
                    ]
                )
            )
        if number % 3 == 1:
            index = alsh_spark.load_index(tmp_path / "index")
        lists = index.recommend(frame) if values else index.search(frame)
        assert recall_of(lists, held, true_scores(users, np.stack(list(held.values()))), 5) == 1
    assert stood_on == {0, 1, 2} and len(parts_of(tmp_path / "index")) <= 5


@pytest.mark.thorough
@pytest.mark.newest
@pytest.mark.parametrize("values", [{"nodes": 3}, {"nodes": 2, "plan": "sharded", "method": "sign"}], ids=str)
@pytest.mark.long_after(1)
def test_an_updated_index_keeps_its_tuning_and_its_recall(spark, tmp_path, values):
    users, items = factors(1500, 12_000, unit_items=True)
    index = alsh_spark.build_index(vector_table(items[:10_000]), users, recall=0.95, **values)
    index.update(vector_table(items[9000:], range(9000, 12_000)), range(1000)).save(tmp_path / "index")
    index = alsh_spark.load_index(tmp_path / "index")
    assert recall_of(index.recommend(users), range(1000, 12_000), true_scores(users, items[1000:]), 10) >= 0.94
    assert_hashed(index.report)
    assert "tune again for these users" not in index.report["seconds"]
    assert index.report["updates"]["rebuild_would_pay"] is None


@pytest.mark.thorough
@pytest.mark.newest
def test_the_report_says_when_the_items_have_drifted(spark):
    users, items = factors(1500, 10_000)
    index = alsh_spark.build_index(vector_table(items), users, recall=0.95)
    length = np.linalg.norm(items, axis=1).max()
    others = np.random.default_rng(0).standard_normal((4000, 12))
    index = index.update(vector_table(2 * length * others / np.linalg.norm(others, axis=1, keepdims=True)))
    assert index.report["updates"]["rebuild_would_pay"] is None
    index.recommend(users)
    assert index.report["updates"]["rebuild_would_pay"] and index.report["recall"]["mean"] >= 0.94


@pytest.mark.parametrize(
    "name",
    thorough(
        *(f"release-0.2.0/index-{kind}" for kind in ("user-lists", "router-by-direction", "quota")),
        *(f"release-0.3.0/index-{kind}" for kind in ("routed-l2", "euclidean", "cosine-and-biases", "groups")),
    ),
)
@pytest.mark.newest
@pytest.mark.long_after(4)
def test_an_index_of_an_older_format_is_updated(spark, tmp_path, name):
    kind = name.partition("/index-")[2]
    users, items = stored.tables_of(kind)
    if "biases" not in kind:
        users, items = (side.drop(["bias"]) for side in (users, items))
    # As a CSV file would give them.
    again = items[:150].set_column(
        items.schema.get_field_index("genre"), "genre", items["genre"][:150].cast(pa.string())
    )
    index = (
        alsh_spark.load_index(FIXTURES / name).update(remove=range(100), ignore_warnings="count-changed").update(again)
    )
    index.save(tmp_path / "index")
    lists = alsh_spark.load_index(tmp_path / "index").recommend(users[:90])
    assert recall_of(lists, stored.item_ids(kind), stored.scores_of(kind)[:90], stored.K) == 1


@pytest.mark.thorough
def test_new_items_follow_the_rules_of_the_build(spark, world):
    users = world.users.where("id < 60").selectExpr("*", "id % 20 as age")
    items = world.items.selectExpr("*", "id % 18 as rating", "id % 9 > 0 as in_stock", "array(id % 5, 7) as tags")
    rules = {"where": "item.rating <= user.age AND item.in_stock", "quota_col": "tags", "quota": 3}
    index = alsh_spark.build_index(items.where("id < 900").withColumn("in_stock", items.id >= 0), users, **rules)
    updated = index.update(items.selectExpr("cast(id as int) as id", *items.columns[1:]))
    assert same_lists(lists_of(updated.recommend(users)), lists_of(alsh_spark.recommend(users, items, **rules)))
    with pytest.raises(InputError, match="these items have decimal"):
        index.update(items.withColumn("rating", items.rating.cast("decimal(9, 1)")))


@pytest.mark.thorough
def test_bad_updates_are_refused_and_change_nothing(tiny):
    index = alsh_spark.build_index(tiny.items, tiny.users, k=2)
    wrong = {
        "have 3 dimensions, not 2": {"items": vector_table([[1, 2, 3]])},
        "have a repeated id": {"items": vector_table([[1, 2], [2, 3], [3, 4]], [7, 7, 8])},
        "ids are bigint, and 'x' is none": {"items": vector_table([[1, 2]], ["x"])},
        "10 is among the items too": {"items": tiny.items, "remove": [10]},
        "would be left": {"remove": [10, 20, 30]},
    }
    for message, arguments in wrong.items():
        with pytest.raises(InputError, match=message):
            index.update(**arguments)
    with pytest.raises(SettingsError, match="needs items"):
        index.update()
    skipped = index.update(vector_table([[np.nan, 0], [9, 9]], [10, 40]), on_invalid="skip")
    assert ids_of(skipped.search(tiny.users)) == {1: [40, 10], 2: [40, 20]}
    assert lists_of(index.search(tiny.users)) == tiny.top_two


@pytest.mark.thorough
@pytest.mark.newest
@pytest.mark.parametrize("step", ["_add_report", "_make_visible"])
@pytest.mark.long_after(1)
def test_a_save_that_dies_leaves_the_old_index_whole(tiny, tmp_path, monkeypatch, step):
    index = alsh_spark.build_index(vector_table(np.arange(40).reshape(20, 2)), tiny.users, k=1)
    for gone in (19, 18, 17):
        index.save(tmp_path, keep_runs=2)
        index = index.update(remove=[gone])
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(DatedRuns, step, lambda *_: 1 / 0)
        # A process that is killed clears nothing up.
        patch.setattr(DatedRuns, "_abandon", lambda _: None)
        index.save(tmp_path, keep_runs=2)
    assert ids_of(alsh_spark.load_index(tmp_path).search(tiny.users)) == {1: [17], 2: [17]}
    index.save(tmp_path, keep_runs=2)
    assert parts_of(tmp_path) == ["whole", "changes", "changes", "changes"]
    assert ids_of(alsh_spark.load_index(tmp_path).search(tiny.users)) == {1: [16], 2: [16]}
    for file in next(tmp_path.glob("20*/part=changes")).glob("*.parquet"):
        file.write_bytes(b"PAR1")
    with pytest.raises(InputError, match="damaged"):
        alsh_spark.load_index(tmp_path)
