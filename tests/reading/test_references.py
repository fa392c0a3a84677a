"""Which ids an exclusion or a list means: its column, its type, and Python's own collections."""

import json
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import alsh_spark
from alsh_spark import InputError
from alsh_spark.config.settings import Settings
from alsh_spark.journal import Journal
from alsh_spark.reading.columns.roles import list_column
from alsh_spark.reading.sources import Sources
from tests.reference import ids_of, searched


@pytest.mark.parametrize(
    ("present", "values", "model", "column", "warning"),
    [
        (["id", "item_id", "features"], {}, (), "id", ""),
        (["id", "item_id"], {}, (), "item_id", "both 'item_id', 'id' could hold"),
        (["sku", "item_id"], {"item_id_col": "sku"}, (), "sku", ""),
        (["item_id", "ITEM_IDX"], {}, ("user_idx", "item_idx"), "ITEM_IDX", ""),
        (["user_id", "item_id"], {}, (), "item_id", "Pairs go in exclude"),
        (["", "sku"], {}, (), "sku", ""),
    ],
)
def test_column_of_a_list(caplog, present, values, model, column, warning):
    assert list_column(Journal(), present, "deny", Settings(**values), model) == column
    assert warning in caplog.text and bool(warning) == bool(caplog.text)


def test_frame_of_items_means_their_own_id(spark, tiny):
    items = spark.createDataFrame(
        [(0, 1, [1.0, 1.0]), (1, 0, [2.0, 2.0])], "id int, item_id int, features array<float>"
    )
    lists = alsh_spark.recommend(tiny.users, items, allow=items.where("id = 0"), item_id_col="id")
    assert ids_of(lists) == {1: [0], 2: [0]}


@pytest.mark.parametrize(
    ("pairs", "counts", "warning"),
    [
        ([], [0, 0, 0, 0, 0], "exclude holds no pair"),
        ([(10, 1), (20, 1)], [2, 0, 0, 0, 0], "only 0 of its 2 pairs name one of the users"),
        ([(1, 10), (1, 20), (7, 10)], [3, 2, 1, 3, 2], None),
    ],
)
def test_exclusions_are_counted_and_a_poor_match_is_said(spark, tiny, pairs, counts, warning):
    exclude = spark.createDataFrame(pairs, "user_id long, item_id long")
    report = searched(Sources(tiny.users, tiny.items, exclude), "empty-input,unmatched-ids,swapped-sides").report()
    assert list(report["matches"]["exclude"].values())[:5] == counts
    assert warning in report["ignored_warnings"][0]["text"] if warning else not report["ignored_warnings"]


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("kind", "make", "other", "plan"),
    [
        ("double", float, "string", {"nodes": 2}),
        ("decimal(20,0)", lambda number: Decimal(2**63 + number), "string", {"nodes": 2, "plan": "sharded"}),
        ("binary", lambda number: bytes([255, number]), "binary", {"nodes": 2}),
    ],
)
@pytest.mark.long_after(2)
def test_ids_keep_their_type_through_a_saved_index(spark, tmp_path, kind, make, other, plan):
    frame = spark.createDataFrame([(make(n), [n + 1.0]) for n in range(3)], f"id {kind}, features array<float>")
    spelt = (lambda number: str(int(make(number)))) if other == "string" else make
    exclude = spark.createDataFrame([(spelt(0), spelt(2))], f"user_id {other}, item_id {other}")
    alsh_spark.build_index(frame, frame, 1, **plan).save(tmp_path / "index")
    index = alsh_spark.load_index(tmp_path / "index")
    lists = index.recommend(frame, exclude=exclude)
    assert (
        lists.schema.simpleString()
        == f"struct<user_id:{kind},recommendations:array<struct<item_id:{kind},score:float>>>"
    )
    assert [row[1][0][0] for row in sorted(lists.collect())] == [make(1), make(2), make(2)]
    assert json.dumps(index.report)


def test_collation_is_refused_where_ids_would_be_matched(spark, tiny):
    if spark.version < "4":
        pytest.skip("collations came with Spark 4")
    items = spark.sql("select 'SKU1' collate UTF8_LCASE as id, array(1.0F, 1.0F) as features")
    exclude = spark.createDataFrame([(1, "sku1")], "user_id long, item_id string")
    index = alsh_spark.build_index(items, tiny.users)
    for search in (
        lambda: alsh_spark.recommend(tiny.users, items, exclude=exclude),
        lambda: index.recommend(tiny.users, deny=["sku1"]),
    ):
        with pytest.raises(InputError, match="collation UTF8_LCASE"):
            search()


@pytest.mark.thorough
def test_python_collections_and_pandas_frames(spark, tiny):
    users = pd.DataFrame({"embedding": [np.float16([1, 0]), np.float16([0, 1])]}, index=["ann", "bo"])
    exclude = pd.DataFrame({"userId": ["bo"], "movieId": [20.0], "when": pd.to_datetime(["2020-01-01"])})
    lists = alsh_spark.recommend(users, tiny.items, exclude=exclude, allow={np.int64(10), 20}, deny=np.array([10]))
    assert ids_of(lists) == {"ann": [20], "bo": []}
    assert ids_of(alsh_spark.recommend(tiny.users, tiny.items, 1, allow=pd.Series([30]), deny=[])) == {1: [30], 2: [30]}


@pytest.mark.parametrize("name", ["exclude", "allow", "candidates", "users"])
def test_anything_else_is_an_input_error(tiny, name):
    for value in (7, "10", {"a": 1}, object(), [1, "a"], np.zeros((2, 2, 2)), tiny.items.id):
        with pytest.raises(InputError, match=f"{name}: "):
            alsh_spark.recommend(**{"users": tiny.users, "items": tiny.items, name: value})
