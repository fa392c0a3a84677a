"""HDFS and YARN, with the package shipped by --py-files and Python in a packed environment."""

import re
import shutil
import subprocess

import pytest

from tests.platforms import servers
from tests.platforms.commands import check_lists, documented_submit, finish, project_copy, three_commands, write_ratings

SMALL = ["--num-executors", "1", "--executor-cores", "2", "--executor-memory", "1g", "--driver-memory", "1g"]


@pytest.fixture(scope="module")
def submit(hadoop, tmp_path_factory):
    home = project_copy(tmp_path_factory.mktemp("gateway"))
    servers.bare_python(home / "packed" / "bin" / "python")
    shutil.make_archive(str(home / "environment"), "gztar", home / "packed")
    conf = home / "conf" / "spark-yarn.conf"
    conf.write_text(re.sub(r"(?m)^# (spark\.\S+=)", r"\1", conf.read_text()))
    defaults = {"spark.yarn.jars": f"local:{servers.HOME}/jars/*", "spark.yarn.am.extraJavaOptions": servers.SMALL_JVM}
    defaults |= {f"spark.{side}Env.SPARK_LOCAL_IP": "127.0.0.1" for side in ("executor", "yarn.appMaster")}
    environment = servers.clean_environment(
        HADOOP_CONF_DIR=hadoop.conf, SPARK_CONF_DIR=servers.cluster_defaults(home / "defaults", defaults)
    )

    def submit(mode, command, code=0):
        own = ["--conf", f"spark.pyspark.driver.python={home}/packed/bin/python"] if mode == "client" else []
        options = ["--deploy-mode", mode, *own, *SMALL, "--conf", "spark.executor.memoryOverhead=2g"]
        return finish(documented_submit("spark-yarn.conf", options, command), environment, home, code)

    with hadoop.yarn():
        yield submit


def hdfs(hadoop, *arguments):
    subprocess.run(hadoop.command("fs.FsShell", *map(str, arguments)), check=True, capture_output=True)


@pytest.mark.parametrize("mode", [pytest.param("client", marks=pytest.mark.long), "cluster"])
def test_three_commands(hadoop, submit, name, tmp_path, mode):
    write_ratings(tmp_path / name / "ratings")
    hdfs(hadoop, "-put", tmp_path / name, "/")
    # The default file system is HDFS, so paths with no scheme are there, and file:// is not.
    output = f"file://{tmp_path}/lists" if mode == "client" else f"/{name}/lists"
    for command in three_commands(f"/{name}", "--output", output):
        submit(mode, command)
    hdfs(hadoop, "-get", f"/{name}/factors", *([output] if mode == "cluster" else []), tmp_path)
    check_lists(tmp_path / "factors", tmp_path / "lists")


def test_cluster_mode_fails_for_a_table_that_would_vanish_with_the_container(hadoop, submit):
    submit("cluster", ["recommend", "--users", "u", "--items", "i", "--output-table", "t"], code=1)
    logs = [path.read_text() for path in (hadoop.folder / "containers").rglob("stdout")]
    assert any("table t would be gone with this process" in log for log in logs)
