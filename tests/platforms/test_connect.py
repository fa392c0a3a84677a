"""A Spark Connect server in its own process, reached by --master sc://. It runs on Spark 3.5 and the newest.

The client of the newest is `pyspark-client`, which has no JVM and no SparkContext.
"""

import sys

import pyspark
import pytest

from tests.conftest import ROOT
from tests.platforms import servers
from tests.platforms.commands import check_lists, finish, three_commands, write_ratings

IS_OLD = pyspark.__version__.startswith("3.")


@pytest.fixture(scope="module")
def command(request, tmp_path_factory):
    if IS_OLD and not servers.is_isolated():
        pytest.skip("a Spark 3.5 server listens on every address, so it runs only in a network of its own, as root")
    folder, port = tmp_path_factory.mktemp("connect"), servers.free_port()
    values = {"spark.connect.grpc.binding.address": "127.0.0.1", "spark.connect.grpc.binding.port": port}
    values["spark.python.daemon.module"] = "tests.worker_daemon"
    if IS_OLD:
        values |= {f"spark.hadoop.{key}": value for key, value in request.getfixturevalue("s3_server")[1].items()}
        values["spark.driver.extraClassPath"] = ":".join([servers.jar("spark-connect_2.12"), *servers.s3_jars()])
    environment = servers.clean_environment(PYTHONPATH=ROOT, PYSPARK_PYTHON=sys.executable)
    server = [servers.HOME / "bin" / "spark-submit", "--master", "local[2]", "--class"]
    server += ["org.apache.spark.sql.connect.service.SparkConnectServer", "spark-internal"]
    defaults = {"SPARK_CONF_DIR": str(servers.cluster_defaults(folder / "defaults", values))}

    def command(words, cwd, code=0, python=sys.executable):
        return finish([python, "-m", "alsh_spark", *words, f"--master=sc://127.0.0.1:{port}"], environment, cwd, code)

    with servers.running(server, folder / "server.log", environment | defaults) as process:
        servers.await_words(process, folder / "server.log", "Spark Connect server started")
        yield command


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
    command([*recommend, f"--output=s3a://{servers.BUCKET}/{servers.BUCKET}", "--keep-runs=2"], tmp_path)
    assert servers.keys_under(client, f"{servers.BUCKET}/published")
