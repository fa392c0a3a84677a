"""The commands, end to end."""

import csv
import json
import os
import re
import shutil
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest

import alsh_spark
from alsh_spark import InputError, latest_path
from alsh_spark.core import kernel
from tests.conftest import ROOT
from tests.reference import assert_promises, lists_of


def test_nightly_config(cli, world, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("users", "items", "seen"):
        shutil.copytree(getattr(world.paths, name), tmp_path / "data" / name)
    (tmp_path / "data" / "withdrawn.txt").write_text("100\n")
    code, out, err = cli("recommend", "--config", ROOT / "conf" / "nightly.toml")
    assert code == 0, err
    assert "Wrote 1,200 lists of up to 10" in out
    run = Path(latest_path(tmp_path / "out" / "recommendations"))
    lists, scores = lists_of(run), world.scores.copy()
    scores[:, 100] = -np.inf
    assert assert_promises(list(lists.values()), scores, 10).mean() >= 0.99
    report = json.loads((run / "_report.json").read_text())
    distinct = len({item for pairs in lists.values() for item, _ in pairs})
    assert report["input"] == {"queries": 1200, "catalogue": 1499, "dimensions": 12}
    assert report["output"] == {
        "rows": 1200,
        "recommendations": 1198 * 10 + 2,
        "short_lists": 2,
        "empty_lists": 1,
        "distinct_recommended": distinct,
        "catalogue_coverage": round(distinct / 1499, 6),
    }
    assert report["kernel"]["executors"] == [kernel.back_end()]
    assert report["recall"]["heaviest_users"]["mean"] >= 0.95
    assert {"read", "tune and build", "search and write", "read back"} <= set(report["seconds"])
    assert "data:image/svg+xml" in (tmp_path / "out" / "report.html").read_text()


def test_low_recall_publishes_nothing(cli, world, tmp_path):
    inputs = ["--users", world.paths.users, "--items", world.paths.items, "--output", tmp_path / "out"]
    poor = ["--method", "l2", "--hashes", 8, "--tables", 1, "--min-recall", 0.99, "--report", tmp_path / "r.json"]
    code, _, err = cli("recommend", *inputs, *poor)
    assert (code, os.listdir(tmp_path)) == (5, ["r.json"])
    assert "below --min-recall 0.99" in err
    assert json.loads((tmp_path / "r.json").read_text())["published"] is False


@pytest.mark.thorough
def test_flat_layout_to_a_table_twice_keeps_users_with_empty_lists(cli, spark, tiny, tmp_path):
    (tmp_path / "seen.csv").write_text("user,item\n2,10\n2,20\n2,30\n")
    flags = ["recommend", *tiny.flags, "--output-table", "flat", "--layout", "flat", "-k", 2]
    assert cli(*flags)[0] == 0
    assert cli(*flags)[0] == 4
    assert cli(*flags, "--overwrite", "--exclude", tmp_path / "seen.csv")[0] == 0
    assert spark.table("flat").columns == ["user_id", "rank", "item_id", "score"]
    assert set(map(tuple, spark.table("flat").collect())) == {(1, 1, 10, 3.0), (1, 2, 20, 2.0), (2, None, None, None)}
    assert [row.tableName for row in spark.sql("SHOW TABLES LIKE 'flat*'").collect()] == ["flat"]


@pytest.mark.thorough
def test_similar_items_take_the_users_columns_from_a_text_file(cli, tmp_path):
    (tmp_path / "items.csv").write_text('id,x,y,lift,pairs\n1,1,0,10,"[2, 9]"\n2,5,1,20,[]\n3,1,1,30,[2]\n')
    flags = ["--direction", "similar", "-k", 1, "--seen-col", "pairs", "--user-bias-col", "lift"]
    assert cli("recommend", "--items", tmp_path / "items.csv", *flags, "--output", tmp_path / "out")[0] == 0
    assert lists_of(tmp_path / "out") == {1: [(3, 11.0)], 2: [(3, 26.0)], 3: [(1, 31.0)]}


@pytest.mark.thorough
def test_similar_items_with_a_page_that_keeps_text_as_text(cli, tmp_path):
    (tmp_path / "items.csv").write_text("id,x,y\na,1,0\nb,5,1\nc,0,1\n<script>,nan,1\n")
    flags = ["--items", tmp_path / "items.csv", "--direction", "similar", "--similarity", "cosine", "-k", 1]
    assert (
        cli("recommend", *flags, "--on-invalid", "skip", "--output", tmp_path / "out", "--html", tmp_path / "p.html")[0]
        == 0
    )
    assert {key: pairs[0][0] for key, pairs in lists_of(tmp_path / "out").items()} == {"a": "b", "b": "a", "c": "b"}
    page = (tmp_path / "p.html").read_text()
    assert "&lt;script&gt;" in page
    assert "<script>" not in page


def test_exit_codes(cli, tiny, tmp_path):
    assert cli("recommend", *tiny.flags) == (2, "", "error: give one of --output and --output-table.\n")
    assert cli("recommend", "--users", "table:nope", "--items", tiny.flags[3], "--output", tmp_path / "o")[0] == 3
    assert cli("recommend", "--als-model", tmp_path / "none", "--output", tmp_path / "o")[0] == 3
    (tmp_path / "link").symlink_to(tiny.flags[1])
    code, _, err = cli("recommend", *tiny.flags, "--output", tmp_path / "link" / "out", "--overwrite")
    assert (code, "overlaps the input" in err) == (4, True)


def test_factorize_matches_a_dense_svd_and_averages_repeats(cli, tmp_path):
    rng = np.random.default_rng(0)
    dense = rng.integers(1, 6, (30, 12)) * (rng.random((30, 12)) < 0.7)
    lines = [f"{user}::{item:07}::{rating}" for (user, item), rating in np.ndenumerate(dense) if rating]
    user, item = np.argwhere(dense)[0]
    lines.append(f"{user}::{item:07}::{dense[user, item] + 2}")
    dense[user, item] += 1
    (tmp_path / "ratings.dat").write_text("\n".join(lines))
    assert cli("factorize", "--ratings", tmp_path / "ratings.dat", "--rank", 4, "--output", tmp_path / "f")[0] == 0
    users, items = (pq.read_table(tmp_path / "f" / side).sort_by("id").to_pydict() for side in ("users", "items"))
    assert (users["id"], items["id"]) == (list(range(30)), [f"{item:07}" for item in range(12)])
    left, values, right = np.linalg.svd(dense, full_matrices=False)
    assert np.array(users["features"]) @ np.array(items["features"]).T == pytest.approx(
        left[:, :4] * values[:4] @ right[:4], abs=1e-3
    )
    report = json.loads((tmp_path / "f" / "_report.json").read_text())
    assert report["singular_values"] == pytest.approx(values[:4], rel=1e-4)
    assert report["input"]["repeats_averaged"] == 1


@pytest.mark.thorough
def test_factorize_refuses_bad_ratings_and_sizes(spark):
    ratings = spark.createDataFrame([(1, 1, 1.0), (2, 2, float("nan"))], "userId int, movieId int, rating double")
    with pytest.raises(
        InputError, match=r"ratings: 1 of 2 rows have a rating that is missing.*\(user and item '2, 2'\)"
    ):
        alsh_spark.factorize(ratings, 1)
    with pytest.raises(InputError, match="1 users and 1 items are too few for rank 2"):
        alsh_spark.factorize(ratings, 2, on_invalid="skip")
    with pytest.raises(InputError, match="50,001 items at rank 2000 pass the limit of 100,000,000"):
        alsh_spark.factorize(spark.range(50_001).selectExpr("id as user_id", "id as item_id"), 2000)


@pytest.mark.thorough
def test_evaluate_writes_numbers_and_figures(cli, world, tmp_path):
    flags = ["--users", world.paths.users, "--items", world.paths.items, "--sample", 60, "--output", tmp_path / "e"]
    assert cli("evaluate", *flags)[0] == 0
    assert len(list((tmp_path / "e").glob("*.png"))) == 7
    with open(tmp_path / "e" / "precision_recall.csv") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 2 * 9 * 4 * (1 + 5 + 10)
    middle = {
        row["scheme"]: float(row["precision"])
        for row in rows
        if (row["r"], row["K"], row["recall"]) == ("2.5", "512", "0.5")
    }
    assert middle["ALSH"] > middle["L2LSH"]
    with open(tmp_path / "e" / "tradeoff.csv") as file:
        assert all(float(row["recall"]) >= float(row["target"]) - 0.02 for row in csv.DictReader(file))


def test_theory_measures_s0(cli, tiny):
    code, out, _ = cli("theory", *tiny.flags, "-k", 1, "--json")
    found = json.loads(out)
    assert (code, found["items"]) == (0, 3)
    assert found["s0"] == pytest.approx((3 + 2) / 2 / 3, abs=1e-4)


@pytest.mark.newest
@pytest.mark.thorough
def test_demo_prints_titles_and_recall(cli):
    code, out, _ = cli("demo")
    assert code == 0
    assert "100,004 ratings, 671 users, 9,066 films" in out
    assert re.search(r"recommended  [A-Z]", out) and "most popular" in out
    assert "recall@10" in out
