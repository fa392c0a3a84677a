"""S3 through s3a://."""

import pytest

import alsh_spark
from tests.platforms import servers
from tests.platforms.commands import check_lists, documented_submit, finish, project_copy, three_commands, write_ratings
from tests.platforms.servers import BUCKET, download, keys_under, upload
from tests.reference import lists_of


@pytest.mark.spark4
def test_three_commands_as_dated_runs(cli, spark, s3, name, tmp_path):
    upload(s3, write_ratings(tmp_path / "ratings"), f"{name}/ratings")
    for command in three_commands(f"s3a://{BUCKET}/{name}"):
        code, _, err = cli(*command, "--keep-runs", 2)
        assert code == 0, err
    (factors,) = download(s3, f"{name}/factors", tmp_path / "factors").glob("20*")
    check_lists(factors, alsh_spark.read_latest(f"s3a://{BUCKET}/{name}/lists"))


def test_a_plain_folder_may_be_empty_and_is_never_replaced(cli, spark, s3, name, tiny):
    s3.put_object(Bucket=BUCKET, Key=f"{name}/")
    command = ["recommend", *tiny.flags, "-k", 2, "--output", f"s3a://{BUCKET}/{name}"]
    assert cli(*command)[0] == 0
    published = keys_under(s3, name)
    assert not [key for key in published if "alsh-work" in key]
    code, _, err = cli(*command, "--overwrite")
    assert (code, "--keep-runs" in err, keys_under(s3, name)) == (4, True, published)
    assert lists_of(spark.read.parquet(f"s3a://{BUCKET}/{name}")) == tiny.top_two


@pytest.mark.long
def test_submitted_job_that_is_killed_while_it_writes_is_cleared_by_the_next(s3_server, name, tmp_path):
    client, settings = s3_server
    defaults = {f"spark.hadoop.{key}": value for key, value in settings.items()}
    defaults |= {"spark.driver.extraClassPath": ":".join(servers.s3_jars())}
    environment = servers.clean_environment(
        SPARK_CONF_DIR=servers.cluster_defaults(tmp_path / "defaults", defaults),
        PYSPARK_PYTHON=servers.bare_python(tmp_path / "python"),
    )
    upload(client, write_ratings(tmp_path / "ratings"), f"{name}/ratings")
    factorize = [*three_commands(f"s3a://{BUCKET}/{name}")[0], "--keep-runs", "2"]
    command, home = (
        documented_submit("spark-standalone.conf", ["--master", "local[2]"], factorize),
        project_copy(tmp_path),
    )

    def names_under(folder):
        keys = keys_under(client, f"{name}/{folder}")
        return {key.removeprefix(f"{name}/{folder}/").partition("/")[0] for key in keys} - {""}

    with servers.running(command, tmp_path / "killed.log", environment, home) as killed:
        servers.wait_for(lambda: any("/users/" in key for key in keys_under(client, f"{name}/factors")), killed)
    # On a busy machine the kill can come so late that the job has published. Its run must then be kept.
    published_in_time = names_under("factors/published")
    finish(command, environment, home)
    runs = names_under("factors") - {"published"}
    assert (runs, len(runs)) == (names_under("factors/published"), 1 + len(published_in_time))
