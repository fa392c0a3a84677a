"""A standalone cluster whose driver and two workers are hosts with their own networks and folders."""

import pickle
import subprocess
from contextlib import ExitStack, suppress
from types import SimpleNamespace

import psutil
import pytest

from tests.platforms import every_plan, servers
from tests.platforms.commands import check_lists, documented_submit, finish, project_copy, three_commands, write_ratings
from tests.reference import assert_promises, factors, true_scores, vector_table, write_table

pytestmark = pytest.mark.skipif(not servers.is_isolated(), reason="only root can make network namespaces")

# The bridge is in the test run's own network, which has no way out. S3 listens on it.
HUB, ADDRESSES = "10.77.0.1", {"driver": "10.77.0.2", "worker1": "10.77.0.3", "worker2": "10.77.0.4"}
MASTER = f"spark://{ADDRESSES['driver']}:7077"


def shell(script, inside=()):
    subprocess.run([*inside, "sh", "-ec", script], check=True)


def start_host(stack, folder, host):
    """The words that run a command on a new host, whose private/ and /etc/hosts are its own."""
    setup = f"hostname {host}; mount --bind hosts /etc/hosts; mount -t tmpfs none private; echo up; exec sleep infinity"
    log = folder / f"{host}.log"
    process = stack.enter_context(servers.running(["unshare", "--net", "--mount", "--uts", "sh", "-ec", setup], log))
    servers.await_words(process, log, "up")
    inside = ["nsenter", f"--target={process.pid}", "--net", "--mount", "--uts", f"--wdns={folder}/private"]
    shell(f"ip link add {host} type veth peer name eth0 netns {process.pid}; ip link set {host} master hub up")
    shell(f"ip link set lo up; ip address add {ADDRESSES[host]}/24 dev eth0; ip link set eth0 up", inside)
    return [*inside, "env", f"SPARK_LOCAL_IP={ADDRESSES[host]}", f"SPARK_LOCAL_DIRS={folder}/private"]


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hosts")
    (folder / "private").mkdir()
    names = {"localhost": "127.0.0.1", **ADDRESSES}
    (folder / "hosts").write_text("".join(f"{address} {host}\n" for host, address in names.items()))
    with ExitStack() as stack:
        shell(f"ip link add hub type bridge; ip address add {HUB}/24 dev hub; ip link set hub up")
        stack.callback(shell, "ip link delete hub")
        hosts = {host: start_host(stack, folder, host) for host in ADDRESSES}
        client, settings = stack.enter_context(servers.s3_server(folder, HUB))
        values = {f"spark.hadoop.{key}": value for key, value in settings.items()}
        values |= {f"spark.{side}.extraClassPath": ":".join(servers.s3_jars()) for side in ("driver", "executor")}
        environment = servers.clean_environment(
            SPARK_CONF_DIR=servers.cluster_defaults(folder / "defaults", values),
            SPARK_DAEMON_JAVA_OPTS=servers.SMALL_JVM,
            PYSPARK_PYTHON=servers.bare_python(folder / "python"),
        )
        shell(f"cp -r {project_copy(folder / 'project')}/* .", hosts["driver"])

        def daemon(host, kind, words, *arguments):
            command = [
                *hosts[host],
                servers.HOME / "bin" / "spark-class",
                f"org.apache.spark.deploy.{kind}",
                *arguments,
            ]
            process = stack.enter_context(servers.running(command, log := folder / f"{host}-spark.log", environment))
            servers.await_words(process, log, words)
            return process

        daemon("driver", "master.Master", "ALIVE", "--host", ADDRESSES["driver"])
        arguments = ["--cores", "1", "--memory", "2g", "--work-dir", folder / "private" / "work", MASTER]
        workers = [daemon(host, "worker.Worker", "Successfully registered", *arguments) for host in list(hosts)[1:]]

        def submit(words):
            return [*hosts["driver"], *documented_submit("spark-standalone.conf", ["--master", MASTER], words)]

        yield SimpleNamespace(
            submit=submit,
            environment=environment,
            client=client,
            workers=workers,
            folder=folder,
            driver=hosts["driver"],
        )


def busy_executor(worker):
    """The worker's executor, once it has run Python."""
    for child in psutil.Process(worker.pid).children():
        with suppress(psutil.Error):
            if "CoarseGrainedExecutorBackend" in str(child.cmdline()) and "pyspark.daemon" in str(
                [p.cmdline() for p in child.children()]
            ):
                return child
    return None


@pytest.mark.long
def test_three_commands_with_an_executor_killed(cluster, name, tmp_path):
    servers.upload(cluster.client, write_ratings(tmp_path / "ratings"), f"{name}/ratings")
    *building, recommend = three_commands(f"s3a://{servers.BUCKET}/{name}")
    for words in building:
        finish(cluster.submit(words), cluster.environment, tmp_path)
    servers.wait_for(lambda: not any(map(busy_executor, cluster.workers)))
    with servers.running(cluster.submit(recommend), tmp_path / "log", cluster.environment) as driver:
        servers.wait_for(lambda: next(filter(None, map(busy_executor, cluster.workers)), None), driver).kill()
        assert driver.wait(400) == 0, (tmp_path / "log").read_text()[-3000:]
    assert "Lost executor" in (tmp_path / "log").read_text()
    copy = servers.download(cluster.client, name, tmp_path / "copy")
    check_lists(copy / "factors", copy / "lists")


def test_every_plan_with_an_executor_killed_in_its_search(cluster, name, tmp_path):
    # Large enough that the broadcast plan's index is a file that each host maps.
    users, items = factors(300, 70_000, dimensions=64)
    for side, vectors in (("users", users), ("items", items)):
        servers.upload(cluster.client, write_table(vector_table(vectors), tmp_path / side), f"{name}/{side}")
    shell(f"cp {every_plan.__file__} jobs", cluster.driver)
    command, log = cluster.submit(["every_plan", f"s3a://{servers.BUCKET}/{name}", tmp_path]), tmp_path / "log"
    with servers.running(command, log, cluster.environment) as driver:
        for plan in every_plan.PLANS:
            servers.await_words(driver, log, f"searching under {plan}")
            servers.wait_for(lambda: next(filter(None, map(busy_executor, cluster.workers)), None), driver).kill()
        assert driver.wait(400) == 0, log.read_text()[-3000:]
    assert log.read_text().count("Lost executor") >= 3
    for plan in every_plan.PLANS:
        lists = pickle.loads((tmp_path / plan).read_bytes())
        assert assert_promises(lists, true_scores(users, items), 10).mean() >= 0.98


def test_an_output_on_the_drivers_own_disk_is_refused(cluster, name, tmp_path):
    servers.upload(cluster.client, write_ratings(tmp_path / "ratings"), f"{name}/ratings")
    words = [*three_commands(f"s3a://{servers.BUCKET}/{name}")[0][:-1], cluster.folder / "private" / "out"]
    assert "the executors do not see" in finish(cluster.submit(words), cluster.environment, tmp_path, code=4)
