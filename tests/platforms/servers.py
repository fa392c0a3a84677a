"""Servers for tests, each a real process that is stopped with its block."""

import os
import shutil
import signal
import socket
import subprocess
import sys
import sysconfig
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil
import pyspark
from pyspark.find_spark_home import _find_spark_home

from tests.conftest import QUICK_JVM, ROOT, SMALL_JVM

HOME = Path(_find_spark_home())
JAVA = str(Path(os.environ["JAVA_HOME"], "bin", "java")) if "JAVA_HOME" in os.environ else "java"
BUCKET = "recs"
IS_SPARK_3 = pyspark.__version__.startswith("3.")


def jar(name):
    (found,) = (ROOT / "build" / "jars").glob(f"{name}-*.jar")
    return str(found)


def connector_jars():
    """Those of S3, Delta and Iceberg, for the Spark that is installed."""
    if IS_SPARK_3:
        return [*s3_jars(), *map(jar, ("delta-spark_2.12", "delta-storage", "iceberg-spark-runtime"))]
    return sorted(map(str, (ROOT / "build" / "jars-spark4").glob("*.jar")))


def s3_jars():
    return [jar("hadoop-aws"), jar("aws-java-sdk-bundle")]


def is_isolated():
    """Whether this process has a network of its own, as `make test-platforms` gives root."""
    return os.environ.get("ALSH_TEST_OWN_NETWORK") == "1"


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def clean_environment(**more):
    """Nothing of the shared session, and no way to import the package but the one that a test gives."""
    unwanted = ("SPARK_CONNECT", "SPARK_REMOTE", "PYSPARK_", "PYTHONPATH")
    kept = {name: value for name, value in os.environ.items() if not name.startswith(unwanted)}
    return kept | {"SPARK_HOME": str(HOME), "AWS_EC2_METADATA_DISABLED": "true"} | {k: str(v) for k, v in more.items()}


def bare_python(path):
    """A Python with the libraries and without the package: -S skips the hook of an editable install."""
    path.parent.mkdir(parents=True, exist_ok=True)
    libraries = sysconfig.get_path("purelib")
    path.write_text(f'#!/bin/sh\nPYTHONPATH="{libraries}:$PYTHONPATH" exec "{sys.executable}" -S "$@"\n')
    path.chmod(0o755)
    return str(path)


def wait_for(condition, process=None, seconds=240):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert process is None or process.poll() is None, f"{process.args} ended early"
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.05)
    return found


@contextmanager
def running(command, log, environment=None, cwd=None):
    """A process, which is killed afterwards with all that it started."""
    with log.open("w") as output:
        process = subprocess.Popen(
            list(map(str, command)),
            stdout=output,
            stderr=output,
            env=environment or clean_environment(),
            cwd=cwd or log.parent,
            start_new_session=True,
        )
    try:
        yield process
    finally:
        kill(process)


def kill(process):
    children = []
    with suppress(psutil.Error):
        children = psutil.Process(process.pid).children(recursive=True) if process.poll() is None else []
    with suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)
    for child in children:
        with suppress(psutil.Error):
            child.kill()
    process.wait()


def await_words(process, log, words):
    try:
        wait_for(lambda: words in log.read_text(), process)
    except AssertionError as error:
        raise AssertionError(f"{error}\n{log.read_text()[-3000:]}") from None


@contextmanager
def rest_catalog(folder):
    """The address of Iceberg's reference REST catalog. It listens on every address, so it needs `is_isolated`."""
    port, log = free_port(), folder / "rest.log"
    environment = clean_environment(
        CATALOG_REST_PORT=port, CATALOG_WAREHOUSE=folder / "warehouse", CATALOG_URI=f"jdbc:sqlite:{folder}/catalog.db"
    )
    class_path = f"{ROOT}/build/jars-rest/*:{HOME}/jars/*"
    command = [JAVA, *SMALL_JVM.split(), "-cp", class_path, "org.apache.iceberg.rest.RESTCatalogServer"]
    with running(command, log, environment) as process:
        wait_for(lambda: is_listening(port), process)
        yield f"http://127.0.0.1:{port}"


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def s3_server(folder, host="127.0.0.1"):
    """A client of a server with one bucket, and the Hadoop settings that reach it."""
    import boto3

    endpoint, log = f"http://{host}:{(port := free_port())}", folder / "s3.log"
    with running([sys.executable, "-m", "moto.server", "-H", host, "-p", port], log) as process:
        await_words(process, log, "Running on")
        keys = {"aws_access_key_id": "made-up", "aws_secret_access_key": "made-up"}
        client = boto3.client("s3", endpoint_url=endpoint, region_name="us-east-1", **keys)
        client.create_bucket(Bucket=BUCKET)
        values = {
            "endpoint": endpoint,
            "endpoint.region": "us-east-1",
            "access.key": "made-up",
            "secret.key": "made-up",
            "path.style.access": "true",
            "aws.credentials.provider": "org.apache.hadoop.fs.s3a.SimpleAWSCredentialsProvider",
        }
        yield client, {f"fs.s3a.{key}": value for key, value in values.items()}


def upload(client, folder, key):
    for path in Path(folder).rglob("*.*"):
        client.upload_file(str(path), BUCKET, f"{key}/{path.relative_to(folder)}")


def keys_under(client, key):
    return [entry["Key"] for entry in client.list_objects_v2(Bucket=BUCKET, Prefix=f"{key}/").get("Contents", [])]


def download(client, key, folder):
    for name in keys_under(client, key):
        if not name.endswith("/"):
            (target := folder / name.removeprefix(f"{key}/")).parent.mkdir(parents=True, exist_ok=True)
            client.download_file(BUCKET, name, str(target))
    return folder


class Hadoop:
    """HDFS and YARN, with one daemon of each kind."""

    def __init__(self, folder):
        self.folder, self.url = folder, f"hdfs://127.0.0.1:{free_port()}"
        self.conf = folder / "conf"
        self.conf.mkdir()
        addresses = [
            *(f"dfs.{name}" for name in ("namenode.http-address", "datanode.address")),
            *(f"dfs.datanode.{name}.address" for name in ("http", "ipc")),
            *(f"yarn.resourcemanager.{name}address" for name in ("", "scheduler.", "resource-tracker.", "admin.")),
            *(f"yarn.nodemanager.{name}address" for name in ("", "localizer.", "webapp.")),
            "yarn.resourcemanager.webapp.address",
        ]
        values = {name: f"127.0.0.1:{free_port()}" for name in addresses} | {
            "fs.defaultFS": self.url,
            "hadoop.tmp.dir": folder / "data",
            "dfs.replication": 1,
            "dfs.datanode.hostname": "127.0.0.1",
            "dfs.namenode.datanode.registration.ip-hostname-check": "false",
            "yarn.nodemanager.hostname": "127.0.0.1",
            "yarn.nodemanager.log-dirs": folder / "containers",
            "yarn.nodemanager.resource.memory-mb": 16384,
            "yarn.nodemanager.vmem-check-enabled": "false",
            "yarn.nodemanager.disk-health-checker.enable": "false",
            "yarn.resourcemanager.nodemanagers.heartbeat-interval-ms": 200,
            "yarn.scheduler.capacity.root.queues": "default",
            "yarn.scheduler.capacity.root.default.capacity": 100,
            "yarn.scheduler.capacity.maximum-am-resource-percent": 1,
        }
        entries = "".join(f"<property><name>{k}</name><value>{v}</value></property>" for k, v in values.items())
        for name in ("core-site", "hdfs-site", "yarn-site", "capacity-scheduler"):
            (self.conf / f"{name}.xml").write_text(f"<configuration>{entries}</configuration>")
        log_settings = (
            "rootLogger.level=info\nrootLogger.appenderRef.c.ref=c\nappender.c.type=Console\nappender.c.name=c\n"
        )
        (folder / "log4j2.properties").write_text(log_settings)

    def command(self, kind, *arguments):
        path = os.pathsep.join(
            [str(self.conf), *map(jar, ("hadoop-client-minicluster", "bcprov", "bcpkix")), f"{HOME}/jars/*"]
        )
        options = [
            "--add-opens=java.base/java.lang=ALL-UNNAMED",
            f"-Dlog4j2.configurationFile={self.folder}/log4j2.properties",
        ]
        return [JAVA, *SMALL_JVM.split(), "-Xmx512m", *options, "-cp", path, f"org.apache.hadoop.{kind}", *arguments]

    @contextmanager
    def daemons(self, *kinds):
        """Each of `kinds` is a class, and the words that it logs when it is ready."""
        with ExitStack() as stack:
            for kind, words in kinds:
                log = self.folder / f"{kind.rpartition('.')[2]}.log"
                home = Path(shutil.which(JAVA)).resolve().parent.parent
                environment = clean_environment(JAVA_HOME=home)
                await_words(stack.enter_context(running(self.command(kind), log, environment)), log, words)
            yield self

    def hdfs(self):
        subprocess.run(self.command("hdfs.server.namenode.NameNode", "-format"), check=True, capture_output=True)
        return self.daemons(
            ("hdfs.server.namenode.NameNode", "NameNode RPC up"),
            ("hdfs.server.datanode.DataNode", "Successfully sent block report"),
        )

    def yarn(self):
        return self.daemons(
            ("yarn.server.resourcemanager.ResourceManager", "Transitioned to active state"),
            ("yarn.server.nodemanager.NodeManager", "Registered with ResourceManager"),
        )


def cluster_defaults(folder, values):
    """A folder for SPARK_CONF_DIR. No job here runs without these, so each shows that they are kept."""
    quick = {
        "spark.driver.extraJavaOptions": QUICK_JVM,
        "spark.executor.extraJavaOptions": SMALL_JVM,
        "spark.sql.shuffle.partitions": 2,
        "spark.locality.wait": 0,
        "spark.ui.enabled": "false",
    }
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "spark-defaults.conf").write_text("".join(f"{key} {value}\n" for key, value in (quick | values).items()))
    return folder
