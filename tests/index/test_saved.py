"""Saved indexes."""

import json
import os
import shutil

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import alsh_spark
from alsh_spark import InputError, SettingsError
from alsh_spark.index_format import reading
from tests.conftest import ROOT
from tests.reference import assert_hashed, assert_promises, lists_of, same_lists

pytestmark = pytest.mark.usefixtures("eager_hashing")

VERSION_1 = ROOT / "tests" / "fixtures" / "index-v1"


@pytest.mark.thorough
@pytest.mark.parametrize("values", [{"method": "learned"}, {"method": "l2", "plan": "sharded", "nodes": 2}], ids=str)
def test_loaded_index_gives_a_subset_the_same_lists(spark, world, tmp_path, values):
    index = alsh_spark.build_index(world.items, world.users, recall=0.8, exclude=world.seen, **values)
    index.save(tmp_path / "index")
    expected = lists_of(index.recommend(world.users, exclude=world.seen))
    assert_hashed(index.report)
    subset = alsh_spark.load_index(tmp_path / "index").recommend(world.users.where("id < 300"), exclude=world.seen)
    assert same_lists(lists_of(subset), {user: expected[user] for user in range(300)})
    kinds = {path.suffix for path in (tmp_path / "index").rglob("*") if path.is_file()}
    assert kinds <= {".parquet", ".json", ".crc", ""}


@pytest.mark.thorough
def test_index_tunes_again_for_another_k(cli, world, tmp_path):
    users = ["--users", world.paths.users]
    assert (
        cli(
            "index",
            *users,
            "--items",
            world.paths.items,
            "-k",
            1,
            "--method",
            "sign",
            "--recall",
            0.9,
            "--output",
            tmp_path / "i",
        )[0]
        == 0
    )
    assert cli("recommend", "--index", tmp_path / "i", *users, "-k", 50, "--output", tmp_path / "out")[0] == 0
    assert assert_promises(list(lists_of(tmp_path / "out").values()), world.all_scores, 50).mean() >= 0.9


def test_version_1_index_still_opens(spark):
    index = alsh_spark.load_index(VERSION_1)
    schema = "id int, features array<float>, country string"
    users = spark.createDataFrame([(1, [1.0, 0.0], "DE"), (2, [0.0, 1.0], "FR")], schema)
    assert lists_of(index.recommend(users)) == {1: [("a", 3.0), ("b", 2.5)], 2: [("b", 2.5), ("c", 1.0)]}
    with pytest.raises(InputError, match="1 of 1 rows have 3 dimensions, not 2"):
        index.recommend(spark.createDataFrame([(1, [1.0, 0.0, 0.0], "DE")], schema))
    with pytest.raises(SettingsError, match="method was fixed as 'l2'"):
        index.recommend(users, method="exact")


def _rewrite(folder, change):
    for path in folder.glob("*.parquet"):
        pq.write_table(change(pq.ParquetFile(path).read()), path)


def _newer(table):
    texts = [json.dumps(json.loads(text) | {"format_version": 8}) for text in table["text"].to_pylist()]
    return pa.table({"text": texts})


@pytest.mark.parametrize(
    ("harm", "message"),
    [
        (lambda path: shutil.rmtree(path / "part=manifest"), "no readable manifest"),
        (lambda path: next((path / "part=manifest").glob("*.parquet")).unlink(), "it has 1 of 2 nodes"),
        (lambda path: _rewrite(path / "part=buckets", lambda rows: rows.slice(1)), "does not match its checksum"),
        (lambda path: next((path / "part=items").glob("*.parquet")).write_bytes(b"PAR1"), "cannot be read"),
        (lambda path: _rewrite(path / "part=manifest", _newer), "format version 8, and this release reads up to 7"),
    ],
)
def test_damaged_half_written_or_newer_index_is_refused(spark, tmp_path, harm, message):
    harm(shutil.copytree(VERSION_1, tmp_path / "index"))
    with pytest.raises(InputError, match=message):
        alsh_spark.load_index(tmp_path / "index")


@pytest.mark.thorough_after(1)
@pytest.mark.parametrize("outage", ["memory", "a worker"])
def test_an_outage_while_an_index_loads_is_not_called_damage(cli, tiny, tmp_path, monkeypatch, outage):
    def fail(*_):
        if outage == "memory":
            raise pa.ArrowMemoryError("malloc of size 64 failed")
        os._exit(9)

    monkeypatch.setattr(reading, "_node_of", fail)
    code, _, error = cli("recommend", *tiny.flags[:2], "--index", VERSION_1, "--output", tmp_path / "out")
    assert (code, "damaged" in error) == (1, False)


def test_an_index_is_saved_with_the_report_of_its_build_and_not_of_a_query(tiny, tmp_path):
    index = alsh_spark.build_index(tiny.items, tiny.users, k=2)
    index.recommend(tiny.users.limit(1), k=1)
    index.save(tmp_path / "index")
    report = json.loads((tmp_path / "index" / "_report.json").read_text())
    assert (report["input"]["queries"], report["settings"]["k"]) == (2, 2)
