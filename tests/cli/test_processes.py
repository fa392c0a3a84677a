"""Real processes: one that is killed, and a standalone cluster that loses an executor."""

import os
import shutil
import signal
import subprocess
import sys
import sysconfig
import time
from contextlib import suppress
from types import SimpleNamespace

import psutil
import pytest
from pyspark.find_spark_home import _find_spark_home

from scripts.standalone import cluster
from tests.conftest import QUICK_JVM, ROOT
from tests.reference import assert_promises, factors, lists_of, true_scores, vector_table, write_table

pytestmark = pytest.mark.process


@pytest.fixture
def job(tmp_path):
    users, items = factors(2000, 2000)
    paths = [write_table(vector_table(side), tmp_path / name) for side, name in ((users, "u"), (items, "i"))]
    # The shared session must not lend its JVM or its Connect mode to these processes.
    environment = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(("SPARK_CONNECT", "SPARK_REMOTE", "SPARK_LOCAL_REMOTE"))
    }
    return SimpleNamespace(
        flags=["--users", paths[0], "--items", paths[1], "--output", str(tmp_path / "out")],
        scores=true_scores(users, items),
        environment=environment | {"JDK_JAVA_OPTIONS": QUICK_JVM},
    )


def wait_until(condition, process):
    deadline = time.monotonic() + 240
    while not condition():
        assert process.poll() is None, "the job ended too early"
        assert time.monotonic() < deadline
        time.sleep(0.01)


def executor_of(worker):
    """A worker also has short-lived helper processes."""
    for child in psutil.Process(worker).children():
        with suppress(psutil.Error):
            if any("CoarseGrainedExecutorBackend" in word for word in child.cmdline()):
                return child
    return None


@pytest.mark.thorough
def test_kill_during_an_overwrite_spares_the_earlier_result(job, tmp_path):
    command = [sys.executable, "-m", "alsh_spark", "recommend", *job.flags, "--overwrite"]
    first = subprocess.run(command, env=job.environment, capture_output=True, text=True, check=True)
    assert "WARN" not in first.stderr
    earlier = lists_of(tmp_path / "out")

    second = subprocess.Popen([*command, "-k", "3"], env=job.environment, start_new_session=True)
    try:
        wait_until(
            lambda: any("/new-" in at and files for at, _, files in os.walk(tmp_path / "_out.alsh-work")), second
        )
    finally:
        os.killpg(second.pid, signal.SIGKILL)
        second.wait()
    assert lists_of(tmp_path / "out") == earlier

    # The next run clears up. It fails on a fault that an executor finds, and says only that.
    (tmp_path / "cut.csv").write_bytes(b"user,item\n" + b"1,2\n" * 100_000 + b"1,caf\xe9\n")
    third = subprocess.run(
        [*command, "--exclude", tmp_path / "cut.csv"], env=job.environment, capture_output=True, text=True
    )
    assert third.returncode == 3
    assert third.stderr.splitlines()[-1].startswith("error: exclude:")
    assert "--encoding" in third.stderr.splitlines()[-1]
    assert "Traceback" not in third.stderr
    assert "\tat " not in third.stderr
    assert lists_of(tmp_path / "out") == earlier
    assert not (tmp_path / "_out.alsh-work").exists()


@pytest.mark.thorough
@pytest.mark.long
def test_cluster_without_the_package_survives_a_lost_executor(job, tmp_path):
    # -S skips the hook of the editable install, so this Python has the libraries and not the package.
    bare = tmp_path / "python"
    bare.write_text(
        f'#!/bin/sh\nPYTHONPATH="$PYTHONPATH:{sysconfig.get_path("purelib")}" exec "{sys.executable}" -S "$@"\n'
    )
    bare.chmod(0o755)
    environment = {name: value for name, value in job.environment.items() if name != "PYTHONPATH"}
    assert subprocess.run(
        [bare, "-c", "import alsh_spark"], env=environment, cwd=tmp_path, capture_output=True
    ).returncode
    environment |= {"PYSPARK_PYTHON": str(bare), "PYSPARK_DRIVER_PYTHON": str(bare), "SPARK_HOME": _find_spark_home()}
    package = shutil.make_archive(str(tmp_path / "alsh_spark"), "zip", ROOT, "alsh_spark")

    with cluster(tmp_path, "1g") as (master, workers):
        command = [
            *(f"{_find_spark_home()}/bin/spark-submit", "--master", master, "--py-files", package),
            *("--properties-file", ROOT / "conf" / "spark-standalone.conf", "--executor-memory", "1g"),
            *("--conf", f"spark.executor.extraJavaOptions={QUICK_JVM}", "--conf", "spark.ui.enabled=false"),
            *(ROOT / "jobs" / "recommend.py", *job.flags, "--nodes", "2"),
        ]
        submitted = subprocess.Popen(command, env=environment, cwd=tmp_path, start_new_session=True)
        try:
            wait_until(lambda: (tmp_path / "_out.alsh-work").exists() and executor_of(workers[0]), submitted)
            executor_of(workers[0]).kill()
            assert submitted.wait(240) == 0
        finally:
            if submitted.poll() is None:
                os.killpg(submitted.pid, signal.SIGKILL)
    assert assert_promises(list(lists_of(tmp_path / "out").values()), job.scores, 10).mean() >= 0.99
