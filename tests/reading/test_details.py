"""Tables of details as people save them."""

import pandas as pd
import pytest

import alsh_spark
from alsh_spark import InputError
from tests.reference import lists_of

pytestmark = pytest.mark.thorough

TITLES = {10: 'The "Blue" Door', 20: '"Red', 30: 'Single 12"'}


def titles_in(lists):
    return {item: title for pairs in lists_of(lists).values() for item, _, title in pairs}


def published_titles(spark, tiny, tmp_path, **settings):
    details, output = tmp_path / "details", tmp_path / "out"
    alsh_spark.publish(tiny.users, tiny.items, item_details=details, keep_item_cols="title", output=output, **settings)
    return titles_in(spark.read.parquet(str(output)))


def test_titles_as_sparks_writer_saves_them(spark, tiny, tmp_path):
    rows = spark.createDataFrame(list(TITLES.items()), "article_id long, title string")
    rows.coalesce(1).write.csv(str(tmp_path / "details"), header=True)
    with pytest.raises(InputError, match="Name it with --item-details-id-col"):
        published_titles(spark, tiny, tmp_path)
    assert published_titles(spark, tiny, tmp_path, item_details_id_col="article_id") == TITLES


def test_a_file_with_no_header_and_no_quoting(spark, tiny, tmp_path):
    (tmp_path / "details").write_text("".join(f"{id_}::{title}::Drama|War\n" for id_, title in TITLES.items()))
    with pytest.raises(InputError, match=r"no header.*--item-details-columns"):
        published_titles(spark, tiny, tmp_path)
    assert published_titles(spark, tiny, tmp_path, item_details_columns="id,title,genres") == TITLES


def test_items_beside_an_index_are_advised_no_flag_of_the_details(spark, tiny, tmp_path):
    alsh_spark.build_index(tiny.items, tiny.users).save(tmp_path / "index")
    (tmp_path / "items").write_text("10,Blue\n20,Red\n")
    inputs = {"index": tmp_path / "index", "keep_item_cols": "title", "output": tmp_path / "out"}
    with pytest.raises(InputError, match=r"^items: the file has no header\. Add one\.$"):
        alsh_spark.publish(tiny.users, tmp_path / "items", **inputs)


def test_a_line_break_in_a_late_title(spark, tiny, tmp_path):
    early = "".join(f"{id_},a\n" for id_ in range(20, 320))
    (tmp_path / "details").write_text(f'id,title\n{early}10,"Blue\nDoor"\n')
    assert published_titles(spark, tiny, tmp_path) == {10: "Blue\nDoor", 20: "a", 30: "a"}


def test_values_settle_which_column_is_the_id(tiny):
    details = pd.DataFrame({"id": [1, 2, 3], "movieId": list(TITLES), "title": list(TITLES.values())})
    assert (
        titles_in(alsh_spark.recommend(tiny.users, tiny.items, item_details=details, keep_item_cols="title")) == TITLES
    )
    details["id"] = [30, 20, 10]
    with pytest.raises(InputError, match="both 'id' and 'movieId' could be the id"):
        alsh_spark.recommend(tiny.users, tiny.items, item_details=details, keep_item_cols="title")
    index = alsh_spark.build_index(tiny.items, tiny.users)
    lists = index.recommend(tiny.users, item_details=details, keep_item_cols="title", item_details_id_col="movieId")
    assert titles_in(lists) == TITLES


@pytest.mark.parametrize(
    ("boosts", "fault"), [([1, None, 1], "1 of 3 rows have a weight"), (["a"] * 3, "column 'boost'")]
)
def test_an_error_names_the_details(tiny, boosts, fault):
    details = pd.DataFrame({"id": list(TITLES), "boost": boosts})
    with pytest.raises(InputError, match=f"^item_details: {fault}"):
        alsh_spark.recommend(tiny.users, tiny.items, item_details=details, item_weight_col="boost")
