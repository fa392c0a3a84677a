"""A Spark Connect server in its own process, reached by --master sc://. It runs on Spark 3.5 and the newest.

The client of the newest is `pyspark-client`, which has no JVM and no SparkContext.
"""

import json
import sys
from pathlib import Path

import pyspark
import pytest

from tests import stored
from tests.conftest import ROOT
from tests.platforms import servers
from tests.platforms.commands import check_lists, finish, three_commands, write_ratings
from tests.reference import assert_promises, lists_of, write_table

IS_OLD = pyspark.__version__.startswith("3.")


@pytest.fixture(scope="module")
def server(request, tmp_path_factory):
    """The environment of a client that finds the server by itself, and the folder of its tables."""
    if IS_OLD and not servers.is_isolated():
        pytest.skip("a Spark 3.5 server listens on every address, so it runs only in a network of its own, as root")
    folder, port = tmp_path_factory.mktemp("connect"), servers.free_port()
    values = {"spark.connect.grpc.binding.address": "127.0.0.1", "spark.connect.grpc.binding.port": port}
    values["spark.python.daemon.module"] = "tests.worker_daemon"
    values["spark.sql.warehouse.dir"] = folder / "warehouse"
    if IS_OLD:
        values |= {f"spark.hadoop.{key}": value for key, value in request.getfixturevalue("s3_server")[1].items()}
        values["spark.driver.extraClassPath"] = ":".join([servers.jar("spark-connect_2.12"), *servers.s3_jars()])
    environment = servers.clean_environment(PYTHONPATH=ROOT, PYSPARK_PYTHON=sys.executable)
    server = [servers.HOME / "bin" / "spark-submit", "--master", "local[2]", "--class"]
    server += ["org.apache.spark.sql.connect.service.SparkConnectServer", "spark-internal"]
    defaults = {"SPARK_CONF_DIR": str(servers.cluster_defaults(folder / "defaults", values))}

    with servers.running(server, folder / "server.log", environment | defaults) as process:
        servers.await_words(process, folder / "server.log", "Spark Connect server started")
        yield environment | {"SPARK_REMOTE": f"sc://127.0.0.1:{port}", "WAREHOUSE": str(folder / "warehouse")}


@pytest.fixture
def command(server):
    def run(words, cwd, code=0, python=sys.executable):
        environment = dict(server)
        master = environment.pop("SPARK_REMOTE")
        return finish([python, "-m", "alsh_spark", *words, f"--master={master}"], environment, cwd, code)

    return run


def test_three_commands_with_relative_paths_and_nothing_written_beside_an_input(command, tmp_path):
    write_ratings(tmp_path / "in" / "ratings")
    before = (tmp_path / "in").stat().st_mtime_ns
    python = sys.executable if IS_OLD else ROOT / ".venv-client" / "bin" / "python"
    for words in three_commands("."):
        command(["in/ratings" if word == "./ratings" else word for word in words], tmp_path, python=python)
    check_lists(tmp_path / "factors", tmp_path / "lists")
    assert (tmp_path / "in").stat().st_mtime_ns == before


@pytest.mark.skipif(not IS_OLD, reason="the S3 jars are those of Spark 3.5")
def test_three_commands_on_a_store_that_only_the_server_reaches(command, s3_server, name, tmp_path):
    client, base = s3_server[0], f"s3a://{servers.BUCKET}/{name}"
    servers.upload(client, write_ratings(tmp_path / "ratings"), f"{name}/ratings")
    factorize, index, recommend = three_commands(base)
    for words in (factorize, index, [*recommend, "--keep-runs=2"]):
        command(words, tmp_path)
    copy = servers.download(client, name, tmp_path / "copy")
    (pointer,) = (copy / "lists" / "published").iterdir()
    check_lists(copy / "factors", copy / "lists" / pointer.name)
    assert "already exists" in command(factorize, tmp_path, code=4)
    # A folder with the name of its bucket.
    command([*recommend[:-2], f"--output=s3a://{servers.BUCKET}/{servers.BUCKET}", "--keep-runs=2"], tmp_path)
    assert servers.keys_under(client, f"{servers.BUCKET}/published")


PIPELINE = """
import os

from pyspark import pipelines
from pyspark.sql import SparkSession

import alsh_spark

spark = SparkSession.active()
index = alsh_spark.load_index(os.environ["INDEX"])


@pipelines.materialized_view
def shoppers():
    return spark.read.parquet(os.environ["USERS"])


@pipelines.materialized_view
def top_items():
    return index.search(spark.table("shoppers"), k=5)
"""


@pytest.mark.skipif(IS_OLD, reason="needs Spark 4")
def test_a_declarative_pipeline_searches_an_index(server, tmp_path):
    users, _ = stored.tables_of("exact")
    (tmp_path / "lists.py").write_text(PIPELINE)
    spec = {
        "name": "lists",
        "storage": (tmp_path / "storage").as_uri(),
        "libraries": [{"glob": {"include": "lists.py"}}],
    }
    (tmp_path / "spark-pipeline.yml").write_text(json.dumps(spec))
    inputs = {
        "INDEX": str(ROOT / "tests/fixtures/release-0.3.0/index-exact"),
        "USERS": write_table(users, tmp_path / "users"),
    }
    finish([sys.executable, "-m", "pyspark.pipelines.cli", "run"], server | inputs, tmp_path)
    found = lists_of(Path(server["WAREHOUSE"], "top_items"))
    assert assert_promises(list(found.values()), stored.scores_of("exact"), 5).min() == 1
