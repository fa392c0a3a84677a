"""A table is replaced whole or not at all."""

from pathlib import Path

import pytest

import alsh_spark
from alsh_spark import OutputError
from alsh_spark.publishing import lease
from alsh_spark.publishing.claim import claim_table
from alsh_spark.publishing.schema import ResultColumns
from alsh_spark.publishing.tables.work_tables import TableEntries, WorkTables
from alsh_spark.storage.catalog import Description, quoted_name, quoted_text
from tests.reference import lists_of

ID = ResultColumns(["id"])


def test_table_that_a_dead_run_moved_aside_is_put_back(spark):
    spark.range(3).write.saveAsTable("moved__alsh_previous")
    with pytest.raises(OutputError, match="already exists"), claim_table(spark, "moved", False, ID):
        pass
    assert spark.table("moved").count() == 3
    with (
        pytest.raises(OutputError, match="not a result's"),
        claim_table(spark, "moved", True, ResultColumns(["user_id"])),
    ):
        pass
    with pytest.raises(OutputError, match="also an input"), claim_table(spark, "moved", True, ID, ["default.MOVED"]):
        pass


def test_table_names_stay_names():
    assert quoted_name("main.`a``b; c`.t-1", "_x") == "`main`.`a``b; c`.`t-1_x`"
    with pytest.raises(ValueError, match="is not a table name"):
        quoted_name("t; DROP TABLE u")


def replace_rows(spark, table, rows):
    with claim_table(spark, table, True, ResultColumns(rows.columns)) as claimed:
        claimed.stage(rows)
        claimed.commit({})


def test_any_text_stays_text_in_sql(spark):
    text = "it's a \\ ${spark.master} `b`"
    assert spark.sql(f"SELECT {quoted_text(text)}").first()[0] == text


@pytest.mark.each_spark
@pytest.mark.thorough
def test_external_table_keeps_its_location_and_properties(cli, spark, tiny, tmp_path):
    columns = "user_id int, recommendations array<struct<item_id: long, score: float>>"
    spark.sql(f"CREATE TABLE outside ({columns}) USING parquet LOCATION '{tmp_path}/t' TBLPROPERTIES (team = 'a')")
    before = Description.of(spark, "outside")
    for k in (1, 2):
        code, _, err = cli(
            "recommend", *tiny.flags, "-k", k, "--output-table", "spark_catalog.default.outside", "--overwrite"
        )
        assert code == 0, err
    assert lists_of(tmp_path / "t") == lists_of(spark.table("outside")) == tiny.top_two
    assert (Description.of(spark, "outside"), [path.name for path in tmp_path.iterdir()]) == (before, ["t"])
    assert ("team", "a") in map(tuple, spark.sql("SHOW TBLPROPERTIES outside").collect())


def test_id_that_overflows_the_tables_column_publishes_nothing(spark, tiny, tmp_path):
    spark.sql("CREATE TABLE narrow (user_id int, rank int, item_id int, score float) USING parquet")
    users = tiny.users.selectExpr("id + 5000000000 as id", "features")
    with pytest.raises(OutputError, match="nothing was published"):
        alsh_spark.publish(users, tiny.items, layout="flat", output_table="narrow", overwrite=True)
    assert spark.table("narrow").count() == 0


def test_table_whose_column_cannot_hold_the_new_ids_is_left_whole(spark):
    spark.range(2).write.saveAsTable("retyped")
    with pytest.raises(OutputError, match="Change the column, or drop the table"):
        replace_rows(spark, "retyped", spark.createDataFrame([("a",)], "id string"))
    assert spark.table("retyped").count() == 2


@pytest.mark.parametrize("kind", ["VIEW", "TEMPORARY VIEW"])
def test_view_is_refused_before_the_search(cli, spark, kind):
    name = kind.replace(" ", "_").lower() + "_of_lists"
    spark.sql(f"CREATE {kind} {name} AS SELECT 1 AS user_id, 2 AS recommendations")
    code, _, err = cli("recommend", "--users", "/none", "--items", "/none", "--output-table", name, "--overwrite")
    assert (code, "is a view" in err) == (4, True)


def test_catalog_that_cannot_rename_gets_a_copy(spark, monkeypatch):
    def refuse(*_):
        raise RuntimeError("Table rename is not supported")

    monkeypatch.setattr(WorkTables, "rename", refuse)
    for count in (2, 3):
        replace_rows(spark, "spark_catalog.default.unrenamed", spark.range(count))
        assert spark.table("unrenamed").count() == count
    assert not spark.sql("SHOW TABLES LIKE 'unrenamed__*'").count()


@pytest.mark.each_spark
@pytest.mark.thorough
def test_fields_are_matched_by_name_or_the_table_is_refused(spark, tiny):
    items = tiny.items.selectExpr("*", "concat('title ', id) as title", "concat('supplier ', id) as supplier")
    for kept in ("title,supplier", "supplier,title"):
        alsh_spark.publish(tiny.users, items, k=1, keep_item_cols=kept, output_table="titled", overwrite=True)
    (pair,) = spark.table("titled").where("user_id = 1").first().recommendations
    assert (pair.title, pair.supplier) == ("title 10", "supplier 10")

    alsh_spark.publish(items=tiny.items, direction="similar", output_table="alike")
    with pytest.raises(OutputError, match="will not be replaced"):
        alsh_spark.publish(tiny.users, tiny.items, direction="users", output_table="alike", overwrite=True)


@pytest.mark.each_spark
@pytest.mark.thorough
def test_kept_number_that_does_not_fit_is_refused(spark, tiny):
    pair = "struct<item_id: long, score: float, stock: int>"
    spark.sql(f"CREATE TABLE stocked (user_id long, recommendations array<{pair}>) USING parquet")
    options = {"keep_item_cols": "stock", "output_table": "stocked", "overwrite": True}
    alsh_spark.publish(tiny.users, tiny.items.selectExpr("*", "5L as stock"), **options)
    with pytest.raises(OutputError, match="too large for"):
        alsh_spark.publish(tiny.users, tiny.items.selectExpr("*", "5000000000 as stock"), **options)
    assert {pair.stock for row in spark.table("stocked").collect() for pair in row.recommendations} == {5}


def test_staging_folder_of_a_run_that_was_killed_in_its_search_is_cleared(spark):
    tables = WorkTables(spark, ("spark_catalog", "default", "killed"), None)
    # The entry of a process that has this one's id, and so has ended.
    TableEntries(tables).write("0123abcd", f"{lease._process()} 0")
    warehouse = Path(Description.of(spark, tables.name("lease_0123abcd")).location.removeprefix("file:")).parent
    (warehouse / "killed__alsh_new_0123abcd" / "_temporary").mkdir(parents=True)
    replace_rows(spark, "killed", spark.range(2))
    assert [path.name for path in warehouse.glob("killed*")] == ["killed"]
