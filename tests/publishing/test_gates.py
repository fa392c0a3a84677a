"""A bad night does not replace a good one: the comparison with the last result, the warnings, and the gates."""

import json

import numpy as np
import pytest

import alsh_spark
from alsh_spark import RecallError, ShrinkError, StrictError, UnusualError

USERS, ITEMS = np.random.default_rng(0).standard_normal((2, 40, 4))


@pytest.fixture
def night(spark):
    """Publishes lists for these vectors."""

    def publish(users=USERS, items=ITEMS, **options):
        sides = (list(enumerate(rows.tolist())) for rows in (users, items))
        frames = (spark.createDataFrame(rows, "id long, features array<double>") for rows in sides)
        return alsh_spark.publish(*frames, k=3, **options)

    return publish


@pytest.mark.thorough_after(1)
@pytest.mark.parametrize("kind", ["folder", "flat table"])
def test_each_gate_keeps_the_last_result(spark, night, tmp_path, kind):
    table = {"output_table": "gated", "layout": "flat"}
    place = {"overwrite": True} | ({"output": tmp_path / "out"} if kind == "folder" else table)
    gates = {"min_recall": 0.97, "max_shrink": 0.2, "strict": True}
    assert night(**place, **gates)["change"] is None
    second = night(USERS[:36], **place, **gates)
    assert (second["warnings"], second["change"]["users"]) == ([], {"before": 40, "now": 36})
    assert second["change"]["lists"] == {"compared": 36, "share_of_users_kept": 0.9, "share_replaced": 0}

    with pytest.raises(RecallError, match="there are no users"):
        night(USERS[:0], **place, min_recall=0.97)
    with pytest.raises(ShrinkError, match="the items fell from 40 to 4 "):
        night(USERS, ITEMS[:4], **place, max_shrink=0.2)
    with pytest.raises(ShrinkError, match="the recommendations fell from 108 to 0 "):
        night(**place, min_score=99, max_shrink=0.2)
    with pytest.raises(StrictError, match=r"the users fell from 36 to 20 .* --ignore-warnings count-changed"):
        night(USERS[:20], **place, strict=True)
    with pytest.raises(UnusualError, match=r"the share of the listed items that are new is 100\.0%"):
        night(-USERS, **place, strict=True, stop_if_unusual=True)
    rows = spark.read.parquet(str(tmp_path / "out")) if kind == "folder" else spark.table("gated")
    assert rows.select("user_id").distinct().count() == 36


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("users", "items", "warning"),
    [
        (USERS * 0, ITEMS, "users: 100% of the sampled vectors are all zeros"),
        (USERS, ITEMS * 0 + 1, "items: 100% of the sampled vectors are the same"),
        (np.where(np.arange(40)[:, None] < 38, np.inf, USERS), ITEMS, "set aside"),
    ],
    ids=["zero", "alike", "skipped"],
)
@pytest.mark.newest
def test_a_waived_fault_stays_in_the_report(night, tmp_path, users, items, warning):
    waived = "collapsed-vectors,rows-set-aside"
    report = night(users, items, output=tmp_path / "out", on_invalid="skip", ignore_warnings=waived)
    assert [warning in one["text"] for one in report["ignored_warnings"]] == [True]
    assert json.loads((tmp_path / "out" / "_report.json").read_text())["ignored_warnings"] == report["ignored_warnings"]


@pytest.mark.thorough
@pytest.mark.newest
def test_empty_nights_never_push_out_the_last_good_run(spark, night, tmp_path):
    night(output=tmp_path, keep_runs=2)
    for _ in range(2):
        night(USERS[:0], output=tmp_path, keep_runs=2, ignore_warnings="empty-input,count-changed")
    assert [spark.read.parquet(str(run)).count() for run in sorted(tmp_path.glob("20*"))] == [40, 0, 0]


@pytest.mark.thorough
@pytest.mark.newest
def test_gates_as_flags_and_as_keys(cli, tiny, tmp_path):
    (tmp_path / "deny.txt").write_text("30\n")
    (tmp_path / "shrink.toml").write_text("max_shrink = 0.2\n")
    (tmp_path / "strict.toml").write_text("strict = true\n")
    command = ["recommend", *tiny.flags, "--output", tmp_path / "out", "--overwrite", "--report", tmp_path / "r.json"]
    assert cli(*command, "--strict")[0] == 0
    command += ["--deny", tmp_path / "deny.txt"]
    assert cli(*command, "--max-shrink", 0.2)[0] == cli(*command, "--config", tmp_path / "shrink.toml")[0] == 6
    assert cli(*command, "--strict")[0] == cli(*command, "--config", tmp_path / "strict.toml")[0] == 7
    report = json.loads((tmp_path / "r.json").read_text())
    assert (report["published"], "--strict" in report["stopped_because"]) == (False, True)
    code, _, err = cli(*command)
    assert (code, "the items fell from 3 to 2" in err) == (0, True)
