"""Delta and Iceberg as inputs and outputs, by name and by path, and tables in a Hive metastore."""

import json
import shutil
from pathlib import Path

import deltalake
import numpy as np
import pyarrow.parquet as pq
import pytest
from pyspark.sql import functions as F

import alsh_spark
from alsh_spark.publishing.claim import claim_table
from alsh_spark.publishing.schema import ResultColumns
from alsh_spark.storage.catalog import Description, table_properties
from tests.platforms.commands import check_lists, three_commands, write_ratings
from tests.platforms.servers import BUCKET
from tests.reference import assert_promises, factors, lists_of, true_scores

SCHEMA = "user_id long, rank int, item_id long, score float"
NESTED = ResultColumns(["user_id", "recommendations"])
ID = ResultColumns(["id"])


def save_after_an_overwrite(spark, provider, table, removed, rows, *partition_by):
    """Returns the table's folder, which still has the files of the rows that were removed."""
    removed.write.format(provider).partitionBy(list(partition_by)).saveAsTable(table)
    rows.select(removed.columns).writeTo(table).overwrite(F.lit(True))
    return Description.of(spark, table).location.removeprefix("file:")


def table_name(provider, name):
    return f"lake.db.{name}" if provider == "iceberg" else f"spark_catalog.default.{name}"


@pytest.mark.parametrize("provider", ["delta", "iceberg"])
@pytest.mark.parametrize("by", ["name", "path"])
def test_three_commands(cli, spark, name, tmp_path, provider, by):
    ratings, table = spark.read.parquet(write_ratings(tmp_path / "given")), table_name(provider, name)
    removed = ratings.withColumn("item_id", (ratings.item_id + 1) % 400)
    folder = save_after_an_overwrite(spark, provider, table, removed, ratings)
    source = f"table:{table}" if by == "name" else f"file://{folder}"
    output = ["--output-table", f"{table}_lists"] if by == "name" else ["--output", tmp_path / "new" / "lists"]
    *building, recommend = (
        [source if word == f"{tmp_path}/ratings" else word for word in command]
        for command in three_commands(tmp_path, *output)
    )
    for command in (*building, [*recommend, "--output-format", provider, "-k", 1], [*recommend, "--overwrite"]):
        code, out, err = cli(*command)
        assert code == 0, err
    assert "since the last result: users +0, items +0" in out
    assert "history has 1 earlier run" in out

    def read_lists():
        return spark.table(output[1]) if by == "name" else spark.read.format(provider).load(str(output[1]))

    check_lists(tmp_path / "factors", read_lists())
    written = Path(Description.of(spark, output[1]).location.removeprefix("file:")) if by == "name" else output[1]
    assert not [path for path in written.parent.iterdir() if "alsh" in path.name]
    if provider == "delta":
        independent = deltalake.DeltaTable(written)
        # A table that is made by name records its properties in a commit of their own.
        assert independent.version() == (2 if by == "name" else 1)
        assert sum(pq.read_metadata(file).num_rows for file in independent.file_uris()) == 300
    if provider == "delta" or by == "name":
        spark.sql(out.partition("to undo: ")[2].splitlines()[0])
        assert {len(own) for own in lists_of(read_lists()).values()} == {1}


@pytest.mark.parametrize("provider", ["delta", "iceberg"])
def test_a_part_of_a_table_is_refused_and_its_folder_gives_the_current_rows(cli, spark, tiny, name, tmp_path, provider):
    items = tiny.items.selectExpr("*", "1 as day")
    withdrawn = items.selectExpr("id + 1 as id", "transform(features, x -> x * 9F) as features", "day")
    folder = save_after_an_overwrite(spark, provider, table_name(provider, name), withdrawn, items, "day")
    partition = next(Path(folder).rglob("day=1"))
    (tmp_path / "link").symlink_to(partition)
    flags = ["recommend", *tiny.flags[:2], "-k", 2, "--output", tmp_path / "out"]
    for part in (partition, f"file://{partition.parent}/day=*", f"{partition}/*.parquet", tmp_path / "link"):
        code, _, err = cli(*flags, "--items", part)
        assert (code, f"of the {provider.title()} table" in err) == (3, True), err
    assert cli(*flags, "--items", f"file:{folder}/")[0] == 0
    assert lists_of(tmp_path / "out") == tiny.top_two


@pytest.mark.parametrize(("provider", "by"), [("delta", "name"), ("delta", "path"), ("iceberg", "name")])
def test_a_refresh_keeps_lists_and_shows_readers_nothing_more(spark, name, tmp_path, provider, by):
    users, items = factors(40, 200, unit_items=True)
    table, folder = table_name(provider, name), str(tmp_path / "lists")
    output = {"output_format": provider, "overwrite": True} | (
        {"output_table": table} if by == "name" else {"output": folder}
    )
    assert alsh_spark.publish(users, items, 2, refresh=True, **output)["refresh"]["is_full_run"]
    users[5], items = -users[5], np.vstack([items, 1.1 * items[:1]])
    account = alsh_spark.publish(users, items, 2, refresh=True, **output)["refresh"]
    assert (account["users_searched_in_full"], account["changed_items"]) == (1, 1)
    published = spark.table(table) if by == "name" else spark.read.format(provider).load(folder)
    assert published.columns == NESTED.names
    assert assert_promises(list(lists_of(published).values()), true_scores(users, items), 2).min() == 1


@pytest.mark.spark4
def test_delta_on_s3_in_and_out(cli, spark, s3, tiny, name):
    base = f"s3a://{BUCKET}/{name}"
    tiny.items.selectExpr("id + 1 as id", "features").write.format("delta").save(f"{base}/items")
    tiny.items.write.format("delta").mode("overwrite").save(f"{base}/items")
    flags = ["recommend", *tiny.flags[:2], "--items", f"{base}/items", "--output", f"{base}/lists", "--overwrite"]
    assert cli(*flags, "--output-format", "delta", "-k", 1)[0] == cli(*flags, "-k", 2)[0] == 0
    assert lists_of(spark.read.format("delta").load(f"{base}/lists")) == tiny.top_two


@pytest.mark.parametrize("provider", ["parquet", "hive"])
def test_a_partitioned_table_with_no_commits_is_refused(cli, spark, tiny, name, tmp_path, provider):
    spark.sql(f"CREATE TABLE {name} ({SCHEMA}) USING {provider} PARTITIONED BY (rank) LOCATION '{tmp_path}/t'")
    spark.sql(f"INSERT INTO {name} PARTITION (rank = 1) VALUES (1, 30, 0.5)")
    code, _, err = publish_flat(cli, tiny, name)
    assert (code, "it has partitions" in err, spark.table(name).count()) == (4, True, 1), err


def test_a_hive_table_with_no_partitions_is_replaced_in_place(cli, spark, tiny, name, tmp_path):
    spark.sql(f"CREATE TABLE {name} ({SCHEMA}) USING hive LOCATION '{tmp_path}/t'")
    for k in (3, 1):
        code, _, err = publish_flat(cli, tiny, name, "-k", k)
        assert code == 0, err
    assert sorted(map(tuple, spark.table(name).select("user_id", "item_id").collect())) == [(1, 10), (2, 20)]


@pytest.mark.parametrize("provider", ["delta", "iceberg"])
def test_the_whole_table_is_replaced_under_dynamic_partition_overwrite(cli, spark, tiny, name, tmp_path, provider):
    table = table_name(provider, name)
    where = "" if provider == "iceberg" else f"LOCATION '{tmp_path}/t'"
    spark.sql(
        f"CREATE TABLE {table} ({SCHEMA}) USING {provider} PARTITIONED BY (rank) {where} TBLPROPERTIES (team = 'a')"
    )
    before = Description.of(spark, table)
    flags = ["recommend", *tiny.flags, "--layout", "flat", "--output-table", table, "--overwrite"]
    spark.conf.set("spark.sql.sources.partitionOverwriteMode", "dynamic")
    try:
        assert cli(*flags, "-k", 3)[0] == 0
        code, _, err = cli(*flags, "-k", 1)
        assert code == 0, err
    finally:
        spark.conf.unset("spark.sql.sources.partitionOverwriteMode")
    assert sorted(map(tuple, spark.table(table).select("user_id", "rank", "item_id").collect())) == [
        (1, 1, 10),
        (2, 1, 20),
    ]
    assert Description.of(spark, table) == before
    assert ("team", "a") in map(tuple, spark.sql(f"SHOW TBLPROPERTIES {table}").collect())


def test_iceberg_gets_one_commit_and_keeps_no_unchecked_file(cli, spark, tiny, name):
    table = f"lake.db.{name}"
    flags = ["recommend", *tiny.flags, "--output-table", table, "--overwrite"]
    assert cli(*flags)[0] == cli(*flags, "-k", 2)[0] == 0
    assert spark.table(f"{table}.snapshots").orderBy("committed_at").tail(1)[0].summary["alsh-catalogue"] == "3"
    folder = Path(Description.of(spark, table).location.removeprefix("file:"))
    files = set(folder.rglob("*.parquet"))
    with pytest.raises(ZeroDivisionError), claim_table(spark, table, True, NESTED) as claimed:
        assert claimed.stage(spark.table(table).limit(1)).count() == 1
        assert lists_of(spark.table(table)) == tiny.top_two
        raise ZeroDivisionError
    assert set(folder.rglob("*.parquet")) == files
    assert not list(folder.parent.glob(f"{name}_*"))
    assert spark.table(f"{table}.snapshots").count() == 2


def test_iceberg_that_was_changed_meanwhile_is_still_replaced_whole(spark, name):
    table = f"lake.db.{name}"
    spark.range(2).write.saveAsTable(table)
    with claim_table(spark, table, True, ID) as claimed:
        claimed.stage(spark.range(5, 7))
        spark.range(1).writeTo(table).append()
        claimed.commit({})
    assert sorted(row.id for row in spark.table(table).collect()) == [5, 6]


def test_folder_of_an_iceberg_table_that_a_catalog_keeps_is_refused(cli, spark, tiny, name, tmp_path):
    tiny.items.write.saveAsTable(f"lake.db.{name}")
    folder = shutil.copytree(Description.of(spark, f"lake.db.{name}").location.removeprefix("file:"), tmp_path / "t")
    (folder / "metadata" / "v1.metadata.json").rename(folder / "metadata" / "00000-5f1c.metadata.json")
    code, _, err = cli("recommend", *tiny.flags[:2], "--items", folder, "--output", tmp_path / "out")
    assert (code, "only that catalog knows its current snapshot" in err) == (3, True)


def publish_flat(cli, tiny, table, *more):
    return cli("recommend", *tiny.flags, "--layout", "flat", "--output-table", table, "--overwrite", *more)


@pytest.mark.spark4
def test_delta_keeps_its_clustering_and_its_constraint_is_final(cli, spark, tiny, name):
    spark.sql(f"CREATE TABLE {name} ({SCHEMA}) USING delta CLUSTER BY (user_id)")
    spark.sql(f"ALTER TABLE {name} ADD CONSTRAINT positive CHECK (score > 0)")
    code, _, err = publish_flat(cli, tiny, name, "-k", 2)
    assert code == 0, err
    assert spark.sql(f"DESCRIBE DETAIL {name}").first().clusteringColumns == ["user_id"]
    code, _, err = publish_flat(cli, tiny, name, "-k", 3)
    assert (code, "CHECK constraint" in err, spark.table(name).count()) == (4, True, 4), err


@pytest.mark.spark4
def test_delta_remembers_its_catalogue_for_the_gate(cli, spark, tiny, name, tmp_path):
    (tmp_path / "deny.txt").write_text("30\n")
    flags = ["recommend", *tiny.flags, "-k", 1, "--output-table", name, "--output-format", "delta", "--overwrite"]
    assert cli(*flags, "--deny", tmp_path / "deny.txt")[0] == 0
    assert cli(*flags)[0] == 8
    assert cli(*flags, "--ignore-warnings", "unusual-matches")[0] == 0
    code, _, err = cli(*flags, "--deny", tmp_path / "deny.txt", "--max-shrink", 0.2)
    assert (code, "the items fell from 3 to 2" in err) == (6, True), err


@pytest.mark.spark4
def test_iceberg_by_rest_in_a_nested_namespace_that_may_not_purge(cli, spark, rest, tiny, name, tmp_path):
    table = f"{rest}.{name}"
    # Nessie sets this property on every table, and so on our work tables too.
    spark.conf.set("spark.sql.catalog.rest_no_gc", "org.apache.iceberg.spark.SparkCatalog")
    for key, value in (("type", "rest"), ("uri", spark.conf.get("spark.sql.catalog.rest.uri"))):
        spark.conf.set(f"spark.sql.catalog.rest_no_gc.{key}", value)
    spark.conf.set("spark.sql.catalog.rest_no_gc.table-override.gc.enabled", "false")
    table = table.replace("rest.", "rest_no_gc.", 1)
    for k in (1, 3, 2):
        code, _, err = cli("recommend", *tiny.flags, "-k", k, "--output-table", table, "--overwrite")
        assert code == 0, err
    assert table_properties(spark, table)["gc.enabled"] == "false"
    assert lists_of(spark.table(table)) == tiny.top_two
    assert [row[1] for row in spark.sql(f"SHOW TABLES IN {rest} LIKE '{name}*'").collect()] == [name]
    (tmp_path / "deny.txt").write_text("30\n")
    gated = ["--deny", tmp_path / "deny.txt", "--max-shrink", 0.2]
    code, _, err = cli("recommend", *tiny.flags, "-k", 2, "--output-table", table, "--overwrite", *gated)
    assert (code, "the items fell from 3 to 2" in err) == (6, True), err


def test_iceberg_under_write_audit_publish_is_refused_by_name(cli, spark, tiny, name):
    table = f"lake.db.{name}"
    spark.sql(f"CREATE TABLE {table} ({SCHEMA}) TBLPROPERTIES ('write.wap.enabled' = 'true')")
    spark.conf.set("spark.wap.id", "tonight")
    try:
        code, out, err = publish_flat(cli, tiny, table)
    finally:
        spark.conf.unset("spark.wap.id")
    assert (code, out, "spark.wap.id is set" in err) == (4, "", True), err


def test_delta_at_a_path_with_a_role_that_may_write_only_under_it(cli, spark, s3, tiny, name):
    bucket = f"closed-{name}"
    s3.create_bucket(Bucket=bucket)
    rule = {"Effect": "Deny", "Principal": "*", "Action": "s3:PutObject", "Resource": f"arn:aws:s3:::{bucket}/team/_*"}
    s3.put_bucket_policy(Bucket=bucket, Policy=json.dumps({"Version": "2012-10-17", "Statement": [rule]}))
    with pytest.raises(Exception, match=r"403|Forbidden|AccessDenied"):
        s3.put_object(Bucket=bucket, Key="team/_beside")
    for k in (1, 2):
        flags = ["--output", f"s3a://{bucket}/team/lists", "--output-format", "delta", "--overwrite", "-k", k]
        code, _, err = cli("recommend", *tiny.flags, *flags)
        assert code == 0, err
    assert lists_of(spark.read.format("delta").load(f"s3a://{bucket}/team/lists")) == tiny.top_two


def test_external_table_in_a_database_that_can_hold_no_managed_one(cli, spark, tiny, name, tmp_path):
    spark.sql(f"CREATE DATABASE {name} LOCATION '{tmp_path}/database'")
    spark.sql(f"CREATE TABLE {name}.lists ({SCHEMA}) USING delta LOCATION '{tmp_path}/tables/lists'")
    # Like a Glue database with no location, it has no folder in which to make a table.
    shutil.rmtree(tmp_path / "database")
    (tmp_path / "database").write_text("")
    code, _, err = publish_flat(cli, tiny, f"{name}.lists", "-k", 2)
    assert code == 0, err
    assert (spark.table(f"{name}.lists").count(), [path.name for path in (tmp_path / "tables").iterdir()]) == (
        4,
        ["lists"],
    )
