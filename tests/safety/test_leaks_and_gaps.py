"""What is private stays private, readers always see one whole result, and a dry run stops where the real one would."""

import json
import os
import stat
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import alsh_spark
from alsh_spark import OutputError
from alsh_spark.core.data.kmeans import fit_directions
from alsh_spark.masking import masked
from alsh_spark.publishing.claim import claim_folder
from alsh_spark.storage.catalog import Description
from alsh_spark.storage.stores import LocalStore
from tests.reference import factors, vector_table
from tests.safety.conftest import ITEMS, USERS, files_in

pytestmark = pytest.mark.newest


def access_of(folder):
    found = os.stat(folder)
    return stat.S_IMODE(found.st_mode), found.st_gid


def replace_folder(path, text, store=None):
    with claim_folder(None, str(path), True, store=store or LocalStore()) as folder:
        folder.store.write_text(f"{folder.staging}/part-{text}", text)
        folder.commit({"product": "alsh-spark"})


@pytest.mark.thorough_after(1)
@pytest.mark.parametrize("kind", ["folder", "table"])
def test_a_replaced_folder_keeps_its_mode_and_its_group(spark, tmp_path, kind):
    place = {"output": tmp_path / "out"} if kind == "folder" else {"output_table": "private"}
    alsh_spark.publish(USERS, ITEMS, **place)
    folder = place.get("output") or Description.of(spark, "private").location.removeprefix("file:")
    group = 1234 if os.geteuid() == 0 else os.getgroups()[-1]
    os.chown(folder, -1, group)
    os.chmod(folder, 0o700)
    alsh_spark.publish(USERS, ITEMS, overwrite=True, **place)
    assert access_of(folder) == (0o700, group)


def test_a_reader_always_finds_one_whole_result(tmp_path):
    replace_folder(tmp_path / "out", "0")
    seen, done = set(), threading.Event()

    def poll():
        while not done.is_set():
            seen.add(len(list((tmp_path / "out").glob("*"))))

    reader = threading.Thread(target=poll)
    reader.start()
    for night in range(1, 10):
        replace_folder(tmp_path / "out", str(night))
    done.set()
    reader.join()
    assert seen == {2}


def test_a_disk_that_cannot_exchange_folders_is_refused_with_a_safe_way(tmp_path):
    class NetworkDisk(LocalStore):
        def exchange(self, first, second):
            raise OSError(22, "Invalid argument")

    replace_folder(tmp_path / "out", "old", NetworkDisk())
    with pytest.raises(OutputError, match="--keep-runs"):
        replace_folder(tmp_path / "out", "new", NetworkDisk())
    assert (os.listdir(tmp_path), (tmp_path / "out" / "part-old").read_text()) == (["out"], "old")


@pytest.mark.thorough
def test_a_partitioned_parquet_table_is_refused_with_a_safe_way(spark):
    flat = "id as user_id", "id as item_id", "1f as score", "1 as rank"
    spark.range(3).selectExpr(*flat).write.partitionBy("rank").saveAsTable("by_rank")
    with pytest.raises(OutputError, match=r"it has partitions.*Delta or Iceberg"):
        alsh_spark.publish(USERS, ITEMS, layout="flat", output_table="by_rank", overwrite=True)
    assert spark.table("by_rank").count() == 3


SESSION = """
import os, sys, numpy, alsh_spark
lists = alsh_spark.recommend(numpy.eye(2), numpy.eye(2))
lists.write.parquet(sys.argv[1])
modes = {oct(entry.stat().st_mode & 0o777) for entry in os.scandir(os.environ["SPARK_LOCAL_DIRS"])}
print(lists.sparkSession.sparkContext.uiWebUrl, *modes, oct(os.stat(sys.argv[1]).st_mode & 0o777))
"""


@pytest.mark.thorough
@pytest.mark.process
def test_a_session_that_the_library_starts_has_no_page_and_private_folders(tmp_path):
    (tmp_path / "scratch").mkdir()
    command, variables = [sys.executable, "-c", SESSION, tmp_path / "out"], {"SPARK_LOCAL_DIRS": f"{tmp_path}/scratch"}
    said = subprocess.run(command, env=os.environ | variables, capture_output=True, text=True, check=True)
    assert said.stdout.split() == ["None", "0o700", "0o755"]


@pytest.mark.thorough
def test_a_saved_index_names_no_user(spark, tmp_path):
    users, items = factors(400, 500)
    users[7] = np.nan
    ids = [f"person-{number}" for number in range(400)]
    exclude = [(id_, 1) for id_ in (*ids, "person-gone")]
    index = alsh_spark.build_index(items, vector_table(users, ids), exclude=exclude, z=0.1, on_invalid="skip")
    assert index.report["recall"]["worst_users"] and "person-gone" in json.dumps(index.report)
    index.save(tmp_path / "index")
    assert not [path for path, content in files_in(tmp_path).items() if b"person-" in content]


@given(st.integers(0, 50))
def test_no_centre_is_the_vector_of_one_user(seed):
    rng = np.random.default_rng(seed)
    users = np.vstack([np.eye(8)[0] + 0.1 * rng.standard_normal((90, 8)), -np.eye(8)]).astype(np.float32)
    users /= np.linalg.norm(users, axis=1, keepdims=True)
    assert (fit_directions(users, 16, 4, rng, fewest=5) @ users.T).max() < 0.9999


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("s3a://KEY:se/cr+et@bucket/a", "s3a://KEY:***@bucket/a"),
        ("cannot read https://host/a?sv=1&sig=abc%3D.", "cannot read https://host/a?***."),
        ("sc://host:443/;token=abc;x=1", "sc://host:443/;***"),
        ("hdfs://host:8020/by@day/part-?.parquet", None),
        ("abfss://box@account.example/day=2", None),
    ],
)
def test_passwords_and_signatures_are_masked(text, shown):
    assert masked({"job": [text]}) == {"job": [shown or text]}


@pytest.mark.thorough
def test_a_password_in_a_location_reaches_neither_the_report_nor_the_log(shop, tmp_path):
    deny = shop.saved("deny", "item_id\n100\n")
    code, out, err = shop.night("--deny", f"file://me:hunter2@localhost{deny}", "--report", tmp_path / "copy.json")
    written = b"".join(files_in(tmp_path).values()).decode(errors="ignore")
    assert "hunter2" not in out + err + written
    assert "me:***@" in (written if code == 0 else err)


def test_a_file_that_is_no_report_is_not_overwritten(shop):
    notes = shop.saved("notes.txt", "Buy milk")
    for flag in ("--report", "--html"):
        code, _, err = shop.night(flag, notes)
        assert (code, "is no report" in err, notes.read_text()) == (4, True, "Buy milk")


@pytest.mark.thorough
def test_a_dry_run_stops_where_the_real_one_would(cli, shop, tiny, tmp_path):
    assert shop.night("--dry-run")[0] == 0
    assert shop.night("--dry-run", items=vector_table(ITEMS[:9], range(100, 109)))[0] == 6
    before = files_in(tmp_path)
    for output, cause in [(shop.output, "already exists"), (Path(tiny.flags[1]) / "out", "overlaps the input")]:
        code, _, err = cli("recommend", *tiny.flags, "--output", output, "--dry-run")
        assert (code, cause in err) == (4, True)
    assert files_in(tmp_path) == before


@pytest.mark.thorough
def test_the_report_of_a_promoted_run_says_that_it_is_published(spark, tmp_path):
    alsh_spark.publish(USERS, ITEMS, output=tmp_path, keep_runs=2)
    with pytest.raises(alsh_spark.ShrinkError):
        alsh_spark.publish(USERS[:9], ITEMS, output=tmp_path, keep_runs=2)
    report = json.loads((tmp_path / alsh_spark.promote(tmp_path) / "_report.json").read_text())
    assert (report["published"], "stopped_because" in report) == (True, False)
    assert "the users fell" in report["promoted_despite"]
