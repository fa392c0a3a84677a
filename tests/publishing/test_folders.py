"""Last night's result is whole at every moment."""

import itertools
import json
import os
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest

import alsh_spark
from alsh_spark import OutputError
from alsh_spark.publishing import lease
from alsh_spark.publishing.claim import claim_folder
from alsh_spark.publishing.folders.base import overlap
from alsh_spark.storage.stores import HadoopStore, LocalStore, RemoteStore

REPORT = {"product": "alsh-spark"}


def publish(spark, path, text, store=None, overwrite=True, keep_runs=None):
    with claim_folder(spark, str(path), overwrite, keep_runs=keep_runs, store=store or LocalStore()) as folder:
        staging = Path(folder.staging.removeprefix("file:"))
        staging.mkdir(parents=True, exist_ok=True)
        (staging / "part-0").write_text(text)
        folder.commit(REPORT)


@pytest.mark.parametrize("kind", ["local", "hadoop"])
def test_result_is_replaced_only_when_asked_and_nothing_is_left_over(request, spark, tmp_path, kind):
    store = (
        LocalStore() if kind == "local" else request.getfixturevalue("classic") and HadoopStore(spark, str(tmp_path))
    )
    publish(spark, tmp_path / "out", "old", store)
    with pytest.raises(OutputError, match="already exists"):
        publish(spark, tmp_path / "out", "new", store, overwrite=False)
    publish(spark, tmp_path / "out", "new", store)
    assert (tmp_path / "out" / "part-0").read_text() == "new"
    assert os.listdir(tmp_path) == ["out"]


class DyingStore(LocalStore):
    """Does nothing more from its nth change on, like a process that was killed there. The lease is not counted."""

    def __init__(self, changes, can_swap=True):
        super().__init__(can_swap)
        self.changes = changes + 1

    def __getattribute__(self, name):
        if name in ("rename", "exchange", "delete", "write_text"):
            self.changes -= 1
            if self.changes < 0:
                raise KeyboardInterrupt
        return super().__getattribute__(name)


def test_next_run_finds_a_whole_result_wherever_the_last_one_died(spark, tmp_path):
    found = []
    for changes in itertools.count():
        out = tmp_path / str(changes)
        publish(spark, out, "old")
        with suppress(KeyboardInterrupt):
            publish(spark, out, "new", DyingStore(changes))
            break
        with pytest.raises(OutputError, match="already exists"):
            publish(spark, out, "newer", overwrite=False)
        found.append((out / "part-0").read_text())
        assert json.loads((out / "_report.json").read_text())["files"] == ["part-0"]
    assert [text for text, _ in itertools.groupby(found)] == ["old", "new"]


@pytest.mark.parametrize("ours_once", [False, True])
def test_a_folder_with_other_files_is_never_deleted(spark, tmp_path, ours_once):
    publish(spark, tmp_path / "out", "old") if ours_once else (tmp_path / "out").mkdir()
    (tmp_path / "out" / "thesis.txt").write_text("mine")
    with pytest.raises(OutputError, match=r"holds 'thesis\.txt', which is not part of an alsh-spark result"):
        publish(spark, tmp_path / "out", "new")
    assert (tmp_path / "out" / "thesis.txt").read_text() == "mine"


def test_without_renames_only_a_new_folder_is_written(spark, tmp_path):
    path = str(tmp_path / "out")
    with claim_folder(spark, path, False, store=RemoteStore(spark)) as folder:
        folder.stage(spark.range(3))
        folder.commit(REPORT)
    assert spark.read.parquet(path).count() == 3
    assert json.loads(next((tmp_path / "out" / "_report.json").glob("part-*")).read_text())["product"] == "alsh-spark"
    with pytest.raises(OutputError, match="cannot be replaced safely"):
        publish(spark, path, "new", RemoteStore(spark))


@pytest.mark.parametrize(
    ("output", "source", "expected"),
    [
        ("/d/users", "/d/users/", True),
        ("/d", "/d/users", True),
        ("/d/users/out", "/d/users", True),
        ("/d/users-2", "/d/users-*", True),
        ("/d/b", "/d/{a,b}/x", True),
        ("/d/users2", "/d/users", False),
        ("/d/out", "/d/users-*", False),
    ],
)
def test_overlap(output, source, expected):
    assert overlap(output, source) is expected


@pytest.mark.parametrize("changes", range(4))
def test_without_atomic_renames_the_next_run_removes_just_what_a_dead_one_moved(spark, tmp_path, changes):
    with pytest.raises(KeyboardInterrupt):
        publish(spark, tmp_path / "out", "dead", DyingStore(changes, can_swap=False))
    (tmp_path / "out" / "part-9").write_text("mine")
    with pytest.raises(OutputError, match="already exists"):
        publish(spark, tmp_path / "out", "new", LocalStore(can_swap=False), overwrite=False)
    (tmp_path / "out" / "part-9").unlink()
    publish(spark, tmp_path / "out", "new", LocalStore(can_swap=False))
    assert sorted(os.listdir(tmp_path / "out")) == ["_report.json", "part-0"]
    assert (tmp_path / "out" / "part-0").read_text() == "new"


@pytest.mark.parametrize("kind", ["swapped", "filled", "direct", "dated"])
def test_second_writer_is_refused_and_an_empty_folder_is_usable(spark, tmp_path, kind):
    store = RemoteStore(spark) if kind == "direct" else LocalStore(can_swap=kind == "swapped")
    (path := tmp_path / "out").mkdir()
    options = {"store": store, "keep_runs": 2 if kind == "dated" else None}
    with claim_folder(spark, str(path), False, **options) as first:
        first.stage(spark.range(3))
        with (
            pytest.raises(OutputError, match="another run is writing"),
            claim_folder(spark, str(path), True, **options),
        ):
            pass
        first.commit(REPORT)
    assert (alsh_spark.read_latest(path, spark) if kind == "dated" else spark.read.parquet(str(path))).count() == 3


@pytest.mark.parametrize("can_swap", [True, False])
def test_run_that_was_taken_for_dead_spares_the_result_of_the_one_that_took_over(
    spark, tmp_path, monkeypatch, can_swap
):
    monkeypatch.setattr(lease, "SECONDS_UNTIL_DEAD", 0.1)
    monkeypatch.setattr(lease, "_process", lambda: "unknown 1")
    store = LocalStore(can_swap)
    with (
        pytest.raises(OutputError, match="another run took over"),
        claim_folder(spark, str(tmp_path / "out"), True, store=store) as paused,
    ):
        lease._held_here.clear()
        publish(spark, tmp_path / "out", "winner", store)
        store.write_text(f"{paused.staging}/part-0", "loser")
        paused.commit(REPORT)
    assert (tmp_path / "out" / "part-0").read_text() == "winner"


@pytest.mark.thorough_after(1)
@pytest.mark.parametrize("is_remote", [False, True])
def test_dated_runs_keep_the_last_ones_and_clear_the_dead(spark, tmp_path, is_remote):
    dead, annotated = (tmp_path / f"2020-01-0{day}T030000Z-0123abcd" for day in (1, 2))
    LocalStore().write_text(f"{dead}/part-0", "")
    LocalStore().write_text(f"{annotated}/notes.txt", "mine")
    with pytest.raises(alsh_spark.InputError, match="has no published run"):
        alsh_spark.read_latest(tmp_path, spark)
    for night in (1, 2, 3):
        with claim_folder(
            spark, str(tmp_path), False, keep_runs=2, store=RemoteStore(spark) if is_remote else None
        ) as run:
            run.stage(spark.range(night))
            run.commit(REPORT)
        assert alsh_spark.read_latest(tmp_path, spark).count() == night
    assert len({path.parent for path in tmp_path.glob("20*/part-*")}) == 2
    assert (annotated / "notes.txt").exists()
    (tmp_path / "thesis.txt").write_text("mine")
    with pytest.raises(OutputError, match="not a dated run"):
        publish(spark, tmp_path, "new", keep_runs=2)


class PausingStore(LocalStore):
    """Lets another run do all its work before this one's nth use of the store, like a process that was paused."""

    def __init__(self, calls, can_swap, meanwhile):
        super().__init__(can_swap)
        self.calls, self.meanwhile = calls, meanwhile

    def __getattribute__(self, name):
        if name in ("names", "read_text", "write_text", "rename", "delete", "prune"):
            self.calls -= 1
            if self.calls == -1:
                self.meanwhile()
        return super().__getattribute__(name)


@pytest.mark.thorough
@pytest.mark.parametrize("kind", ["swapped", "dated", "dated without renames"])
@pytest.mark.parametrize("winner_has_ended", [True, False])
def test_run_that_is_paused_before_any_step_harms_nothing(tmp_path, monkeypatch, kind, winner_has_ended):
    monkeypatch.setattr(lease, "SECONDS_UNTIL_DEAD", 0)
    monkeypatch.setattr(lease, "_TRIES", 2)
    monkeypatch.setattr(lease.time, "sleep", lambda _: None)
    monkeypatch.setattr(lease, "_process", lambda: "unknown 1")
    can_swap, keep_runs = kind != "dated without renames", None if kind == "swapped" else 1

    def visible(path):
        folder = path / max(os.listdir(path / "published")) if keep_runs else path
        return (folder / "part-0").read_text()

    for step in itertools.count():
        path, winners = tmp_path / str(step) / "out", []
        publish(None, path, "old", LocalStore(can_swap), keep_runs=keep_runs)
        with ExitStack() as winner_runs:

            def take_over(path=path, winners=winners):
                lease._held_here.clear()
                claim = claim_folder(None, str(path), True, keep_runs=keep_runs, store=LocalStore(can_swap))
                winners.append(winner := winner_runs.enter_context(claim))
                winner.store.write_text(f"{winner.staging}/part-0", "winner")
                if winner_has_ended:
                    winner.commit(REPORT)
                    winner_runs.close()

            paused, outcome = PausingStore(step, can_swap, take_over), "published"
            try:
                publish(None, path, "paused", paused, keep_runs=keep_runs)
            except (OutputError, OSError):
                outcome = "failed"
            if not winners:
                break
            if winner_has_ended:
                # A run that was paused before it had the lease takes it afterwards, and rightly publishes last.
                assert visible(path) in ({"winner", "paused"} if outcome == "published" else {"winner"}), step
                continue
            assert Path(winners[0].staging.removeprefix("file:"), "part-0").read_text() == "winner", step
            if winners[0]._lease.is_held():
                winners[0].commit(REPORT)
                assert visible(path) == "winner", step
            else:
                assert visible(path) in ("old", "paused"), step
    assert step > 20


def test_the_emptied_entry_of_a_run_over_connect_is_not_waited_for(tmp_path):
    (tmp_path / "lease-0123abcd").mkdir()
    (tmp_path / "lease-4567abcd").write_text("")
    assert lease.FileEntries(LocalStore(), str(tmp_path)).runs() == ["4567abcd"]
