"""The rules through flags, TOML and `publish`, and on a saved index."""

import json

import pyarrow.parquet as pq
import pytest

import alsh_spark
from alsh_spark import SettingsError, StrictError
from tests.reference import ids_of

FILES = {
    "users.csv": 'user_id,embedding,name\n1,"[1, 0]",Ann\n2,"[0, 1]",Bo\n3,,Cy\n',
    "items.csv": "item_id,f0,f1,genre,name\n10,4,0,a,Ten\n20,3,3,a,Twenty\n30,2,1,b,Thirty\n40,1,2,c,Forty\n",
    "candidates.txt": "1 10 20 30 40\n2 20 30 40 10\n3 20 30 40 10\n",
    "fallback.csv": "item_id,score\n10,1\n20,2\n40,7\n",
    "deny.txt": "30\n",
}
RULES = {"k": 3, "min_score": 1.5, "keep_user_cols": "name", "keep_item_cols": "name,genre", "layout": "flat"}
ROWS = [
    (1, 1, 10, 4.0, "Ten", "a", False, "Ann"),
    (2, 1, 20, 3.0, "Twenty", "a", False, "Bo"),
    (2, 2, 40, 2.0, "Forty", "c", False, "Bo"),
    (3, 1, 40, None, "Forty", "c", True, "Cy"),
    (3, 2, 20, None, "Twenty", "a", True, "Cy"),
]


@pytest.mark.thorough
@pytest.mark.parametrize("way", [pytest.param("flags", marks=pytest.mark.newest), "toml on an index"])
def test_every_option_at_once(cli, tmp_path, way):
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    options = {name.partition(".")[0]: str(tmp_path / name) for name in FILES}
    options |= RULES | {"candidates_layout": "lists", "output": str(tmp_path / "out")}
    quota = ["--quota-col", "genre", "--quota", 1]
    if way == "flags":
        flags = [*quota, *(part for key, value in options.items() for part in ("--" + key.replace("_", "-"), value))]
    else:
        vectors = ["--users", options["users"], "--items", options["items"], "--cold-users", "empty", "--nodes", 2]
        assert cli("index", *vectors, *quota, "--output", tmp_path / "index")[0] == 0
        options |= {"index": str(tmp_path / "index"), "keep_item_cols": ["name", "genre"]}
        (tmp_path / "job.toml").write_text("".join(f"{key} = {json.dumps(value)}\n" for key, value in options.items()))
        flags = ["--config", tmp_path / "job.toml"]
    code, _, error = cli("recommend", *flags)
    assert code == 0, error
    table = pq.read_table(tmp_path / "out")
    assert table.column_names == ["user_id", "rank", "item_id", "score", "item_name", "genre", "is_fallback", "name"]
    assert sorted(tuple(row.values()) for row in table.to_pylist()) == ROWS


def test_lists_of_one_query_leave_the_index_as_it_was(tiny):
    index = alsh_spark.build_index(tiny.items, tiny.users, 2)
    assert ids_of(index.recommend(tiny.users, deny=[20])) == {1: [10, 30], 2: [30, 10]}
    assert ids_of(index.recommend(tiny.users)) == {1: [10, 20], 2: [20, 30]}
    with pytest.raises(SettingsError, match="keep_item_cols needs the items"):
        index.recommend(tiny.users, keep_item_cols="id")


def test_options_that_need_each_other(tiny):
    with pytest.raises(SettingsError, match="quota and quota_col go together"):
        alsh_spark.recommend(tiny.users, tiny.items, quota=2)
    with pytest.raises(SettingsError, match="a fallback list goes with cold_users fallback, not empty"):
        alsh_spark.recommend(tiny.users, tiny.items, fallback=[10], cold_users="empty")


@pytest.mark.thorough_after(1)
@pytest.mark.parametrize(
    ("change", "warning"),
    [
        ("select * from {items} union all select 40, array(9F, 9F)", "1 have vectors that the index lacks, such as 40"),
        ("select id, reverse(features) as features from {items}", "some have other vectors than in the index"),
    ],
    ids=["new", "retrained"],
)
def test_tonights_items_beside_an_old_index_stop_a_strict_run(spark, tiny, tmp_path, change, warning):
    index = alsh_spark.build_index(tiny.items, tiny.users, 2)
    tonight = spark.sql(change.format(items=f"parquet.`{tiny.flags[3]}`"))
    options = {"index": index, "keep_item_cols": "id", "strict": True}
    with pytest.raises(StrictError, match=warning):
        alsh_spark.publish(tiny.users, tonight, output=tmp_path / "stopped", **options)
    assert alsh_spark.report_of(index.recommend(tiny.users, items=tiny.items, keep_item_cols="id"))["warnings"] == []
