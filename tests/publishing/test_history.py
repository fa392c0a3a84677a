"""The history that travels with an output, the gate on it, dry runs, and looking after dated runs."""

import json
import logging
import re
import time
from types import SimpleNamespace
from typing import get_args

import numpy as np
import pyarrow as pa
import pytest
from pyspark.sql import functions as F

import alsh_spark
from alsh_spark import InputError, OutputError, SettingsError, StrictError, UnusualError
from alsh_spark.config.gates import NAMES, UnusualName
from alsh_spark.publishing.folders.dated import DatedRuns
from alsh_spark.spark import meter
from alsh_spark.storage.stores import LocalStore
from tests.conftest import ROOT
from tests.reference import factors, ids_of, vector_table, write_table

USERS, ITEMS = factors(90, 300)


@pytest.fixture
def inputs(spark, tmp_path):
    """Returns the inputs of a night: vectors that have drifted a little, and each user's best items as seen."""

    def of_night(night):
        rng = np.random.default_rng(night)
        users, items = (side * (1 + 0.02 * rng.standard_normal(side.shape)) for side in (USERS, ITEMS))
        seen = (users @ items.T).argsort(axis=1)[:, -20:]
        pairs = pa.table({"user_id": np.repeat(np.arange(90), 20), "item_id": seen.ravel()})
        tables = {"users": vector_table(users), "items": vector_table(items), "exclude": pairs}
        folder = tmp_path / f"night-{night}"
        if not folder.exists():
            for name, table in tables.items():
                write_table(table, folder / name)
        return {name: str(folder / name) for name in tables}

    return of_night


def unusual(report):
    return {(one["name"], one["about"]) for kind in ("unusual", "ignored") for one in report["history"][kind]}


@pytest.mark.thorough
@pytest.mark.each_spark
def test_an_unusual_night_is_kept_hidden_until_it_is_promoted(cli, inputs, tmp_path):
    out = tmp_path / "out"
    job = {"output": out, "keep_runs": 3, "strict": True, "stop_if_unusual": True}
    first, _ = (alsh_spark.publish(**inputs(night), **job) for night in range(2))
    assert "little to compare with" in first._repr_html_()
    good = alsh_spark.latest_path(out)
    flags = [word for name, path in (inputs(2) | {"items": inputs(1)["items"]}).items() for word in (f"--{name}", path)]
    flags += ["--output", out, "--keep-runs", 3, "--html", tmp_path / "page.html"]
    code, _, err = cli("recommend", *flags, "--stop-if-unusual")
    assert (code, "items: this input is the same as in the run of" in err) == (8, True)
    assert "<h2>History</h2>" in (tmp_path / "page.html").read_text()
    assert alsh_spark.latest_path(out) == good
    assert re.findall(r"(?m)^20\S+ +(\w+)", cli("runs", "--output", out)[1]) == ["earlier", "current", "stopped"]

    assert cli("promote", "--output", out)[0] == 0
    assert alsh_spark.latest_path(out) > good and alsh_spark.read_latest(out).count() == 90
    assert cli("rollback", "--output", out)[0] == 0
    assert alsh_spark.latest_path(out) == good


@pytest.mark.thorough
@pytest.mark.newest
def test_each_accident_is_named(spark, inputs, tmp_path):
    job = {"output": tmp_path / "out", "keep_runs": 2, "strict": True}
    for night in range(4):
        assert unusual(alsh_spark.publish(**inputs(night), **job)) == set()
    sound = {name: spark.read.parquet(path) for name, path in inputs(4).items()}
    accidents = [
        (inputs(0), ("repeated-input", "users")),
        ({"exclude": inputs(3)["exclude"]}, ("repeated-input", "exclude")),
        ({"items": spark.read.parquet(inputs(3)["items"]).repartition(3), "nodes": 3}, ("repeated-input", "items")),
        ({"exclude": sound["exclude"].sample(0.5, 0)}, ("unusual-matches", "exclude.pairs")),
        ({"exclude": None}, ("unusual-matches", "exclude")),
        ({"items": sound["items"].withColumn("id", (F.col("id") + 7) % 300)}, ("unusual-fit", "seen_fit")),
        ({"users": sound["users"].withColumn("id", F.col("id") + 40)}, ("unusual-users", "share_of_users_kept")),
    ]
    for changed, finding in accidents:
        report = alsh_spark.publish(**sound | changed, **job, ignore_warnings=["coverage-fell", *get_args(UnusualName)])
        assert finding in unusual(report)
        alsh_spark.rollback(tmp_path / "out")
    assert alsh_spark.publish(**sound, **job, stop_if_unusual=True)["history"]["earlier_runs"] == 4


@pytest.mark.thorough
@pytest.mark.each_spark
def test_a_table_keeps_its_history(inputs):
    job = {"output_table": "remembering", "overwrite": True, "stop_if_unusual": True}
    assert [alsh_spark.publish(**inputs(night), **job)["history"]["earlier_runs"] for night in range(2)] == [0, 1]
    for dry_run in (True, False):
        with pytest.raises(UnusualError, match="--ignore-warnings repeated-input"):
            alsh_spark.publish(**inputs(1), **job, dry_run=dry_run)


@pytest.mark.thorough
@pytest.mark.newest
def test_without_a_history_the_fixed_limit_on_new_items_applies(spark, tmp_path):
    job = {"output": tmp_path / "out", "overwrite": True, "strict": True}
    alsh_spark.publish(USERS, ITEMS, **job)
    assert alsh_spark.publish(-USERS, ITEMS, **job)["warnings"] == []
    stored = tmp_path / "out" / "_report.json"
    stored.write_text(json.dumps({key: own for key, own in json.loads(stored.read_text()).items() if key != "history"}))
    with pytest.raises(StrictError, match="lists-replaced"):
        alsh_spark.publish(USERS, ITEMS, **job)
    report = alsh_spark.publish(USERS, ITEMS, **job, ignore_warnings=["lists-replaced"], stop_if_unusual=True)
    assert (report["warnings"], report["ignored_warnings"][0]["name"]) == ([], "lists-replaced")
    assert report["history"]["earlier_runs"] == 0


def test_every_warning_has_a_name_that_the_manual_explains():
    manual = (ROOT / "docs" / "troubleshooting.md").read_text()
    assert [name for name in NAMES if f"`{name}`" not in manual] == []
    with pytest.raises(SettingsError, match="Did you mean 'count-changed'"):
        alsh_spark.publish(USERS, ITEMS, output="x", ignore_warnings="count-change")


def test_a_dry_run_shows_real_lists_and_writes_nothing(cli, tiny, tmp_path):
    flags = ["--output", tmp_path / "a" / "out", "--report", tmp_path / "b" / "report.json", "-k", 2]
    code, out, _ = cli("recommend", *tiny.flags, *flags, "--dry-run")
    assert (code, list(tmp_path.iterdir())) == (0, [])
    assert "the list for 1: 10; 20" in out and "MB of shuffle" in out and "plan broadcast" in out


@pytest.mark.thorough
@pytest.mark.parametrize("options", [{"nodes": 2}, {"several_vectors": True, "diversity": 0.5}], ids=str)
def test_the_lists_of_a_dry_run_are_those_of_the_run(world, options):
    given = {"exclude": world.seen, "method": "exact", **options}
    report = alsh_spark.publish(world.users, world.items, **given, dry_run=True)
    lists = ids_of(alsh_spark.recommend(world.users, world.items, **given))
    shown = {int(user): [int(one["item_id"]) for one in own] for user, own in report["showcase"]["lists"].items()}
    assert len(shown) == 3 and shown == {user: lists[user] for user in shown}
    assert (report["published"], report["estimate"]["shuffle_mb"] >= 0) == (False, True)


@pytest.fixture
def runs(tmp_path):
    """A folder with three published runs, which needs no Spark."""
    names = [f"2030-01-0{day}T030000Z-0000000{day}" for day in (1, 2, 3)]
    for name in names:
        LocalStore().write_text(f"{tmp_path}/{name}/part-0.parquet", "")
        LocalStore().write_text(f"{tmp_path}/{name}/_report.json", '{"published": true}')
        LocalStore().write_text(f"{tmp_path}/published/{name}", "")
    return SimpleNamespace(names=names, states=lambda: [run["state"] for run in alsh_spark.list_runs(tmp_path)])


def test_rollback_and_promote_undo_each_other(runs, tmp_path):
    with pytest.raises(OutputError, match="no hidden run that is newer"):
        alsh_spark.promote(tmp_path)
    assert alsh_spark.rollback(tmp_path, runs.names[0]) == alsh_spark.rollback(tmp_path, runs.names[0])
    assert runs.states() == ["current", "rolled back", "rolled back"]
    with pytest.raises(OutputError, match="no earlier published run"):
        alsh_spark.rollback(tmp_path)
    assert alsh_spark.promote(tmp_path) == runs.names[2]
    assert runs.states() == ["earlier", "rolled back", "current"]
    (tmp_path / runs.names[1] / "_report.json").unlink()
    assert runs.states() == ["earlier", "hidden", "current"]
    with DatedRuns(None, LocalStore(), str(tmp_path)).claimed(), pytest.raises(OutputError, match="another run"):
        alsh_spark.rollback(tmp_path)
    with pytest.raises(InputError, match="no dated run"):
        alsh_spark.rollback(tmp_path / "typo")
    assert not (tmp_path / "typo").exists()


@pytest.mark.parametrize("steps", range(6))
def test_a_stop_at_any_step_loses_no_run_and_shows_none_in_between(runs, tmp_path, steps):
    class Stopping(LocalStore):
        left = steps

        def write_text(self, path, text):
            self.step(path)
            super().write_text(path, text)

        def delete(self, path):
            self.step(path)
            super().delete(path)

        def step(self, path):
            self.left -= "_alsh-work" not in path
            if self.left < 0:
                raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), DatedRuns(None, Stopping(), str(tmp_path)).claimed() as folder:
        folder.roll_back(runs.names[0])
        folder.promote(None)
    assert alsh_spark.latest_path(tmp_path).endswith((runs.names[0], runs.names[2]))
    alsh_spark.rollback(tmp_path, runs.names[0])
    assert runs.states() == ["current", "rolled back", "rolled back"]


@pytest.mark.thorough
@pytest.mark.each_spark
def test_factorize_keeps_its_signs_and_two_runs_are_refused(spark, cli, tmp_path):
    rng = np.random.default_rng(0)
    table = pa.table({"user_id": rng.integers(0, 60, 900), "item_id": rng.integers(0, 30, 900) ** 2 // 30})
    users, items = alsh_spark.factorize(table, 4)
    flipped = items.withColumn("features", F.expr("transform(features, x -> -x)"))
    flipped.write.parquet(str(tmp_path / "flipped"))
    command = ["factorize", "--rank", 4, "--output", tmp_path / "out", "--keep-runs", 2, "--ratings"]
    assert cli(*command, write_table(table, tmp_path / "one"), "--previous-items", tmp_path / "flipped")[0] == 0
    assert cli(*command, write_table(table[5:], tmp_path / "two"))[0] == 0
    folder = alsh_spark.latest_path(tmp_path / "out")
    old, new = (
        np.array(own.orderBy("id").toPandas()["features"].tolist())
        for own in (flipped, spark.read.parquet(f"{folder}/items"))
    )
    assert ((old * new).sum(axis=0) > 0.5).all()

    def names(*sides, **options):
        return alsh_spark.publish(*sides, **options, dry_run=True)["warning_names"]

    assert names(f"{folder}/users", f"{folder}/items") == names(alsh_spark.fold_in(table, items), items) == []
    alsh_spark.build_index(items, users).save(tmp_path / "index")
    with pytest.raises(InputError, match="mixed-training-runs"):
        names(users, f"{folder}/items")
    with pytest.raises(InputError, match="mixed-training-runs"):
        names(f"{folder}/users", index=tmp_path / "index")


def test_time_left_moves_from_the_estimate_to_the_pace():
    work = meter.Workload(1000, None, expected_seconds=100)
    assert meter.progress_line(0, work, 10) == "0 of 1,000 users done, about 90 s left"
    assert meter.progress_line(500, work, 300) == "500 of 1,000 users done, about 5 min left"
    assert meter.progress_line(None, work, 110) == "searching for 1,000 users, 110 s so far"


@pytest.mark.thorough
def test_progress_counts_users_while_a_search_runs(spark, classic, world, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(meter, "SECONDS_BETWEEN_LINES", 0.05)
    caplog.set_level(logging.INFO, "alsh_spark")
    alsh_spark.publish(world.users, world.items, nodes=3, output=tmp_path / "out")
    assert re.search(r"  [1-9][\d,]* of 1,200 users done", caplog.text) and "all 1,200 users done" in caplog.text

    def one_long_task(batches):
        yield from batches
        time.sleep(12)

    with meter.showing_progress(spark, meter.Workload(100_000, None, 5)):
        spark.range(0, 50_000, 1, 1).mapInArrow(one_long_task, "id long").write.parquet(str(tmp_path / "slow"))
    assert re.search(r"[1-5]0,000 of 100,000 users done", caplog.text)
