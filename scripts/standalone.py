"""A standalone Spark master and two workers on loopback, for trying jobs on real executors.

    python scripts/standalone.py -- spark-submit --py-files dist/alsh_spark.zip jobs/recommend.py ...

The command runs with the master's address in MASTER, which spark-submit reads. The cluster is
stopped when the command ends. With no command, it runs until Ctrl-C.
"""

import argparse
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from pyspark.find_spark_home import _find_spark_home

HOST = "127.0.0.1"
_SECONDS_TO_START = 120


@contextmanager
def cluster(folder: Path, memory: str = "4g") -> Iterator[tuple[str, list[int]]]:
    """The master's address and the workers' process ids. Logs and scratch files go to `folder`."""
    port = _free_port()
    address = f"spark://{HOST}:{port}"
    with ExitStack() as running:
        running.enter_context(_daemon("master.Master", ["--port", str(port)], folder / "master.log"))
        _wait_for(folder / "master.log", "ALIVE")
        workers = []
        for name in ("worker-1", "worker-2"):
            arguments = ["--cores", "1", "--memory", memory, "--work-dir", str(folder / name), address]
            workers.append(running.enter_context(_daemon("worker.Worker", arguments, folder / f"{name}.log")))
        for name in ("worker-1", "worker-2"):
            _wait_for(folder / f"{name}.log", "Successfully registered")
        yield address, workers


@contextmanager
def _daemon(kind: str, arguments: list[str], log: Path) -> Iterator[int]:
    home = _find_spark_home()
    command = [f"{home}/bin/spark-class", f"org.apache.spark.deploy.{kind}", "--host", HOST, "--webui-port", "0"]
    environment = os.environ | {
        "SPARK_HOME": home,
        "SPARK_LOCAL_IP": HOST,
        "SPARK_MASTER_OPTS": "-Dspark.master.rest.enabled=false",
    }
    # Executors get the package from --py-files, as on a real cluster, and not from this shell.
    environment.pop("PYTHONPATH", None)
    with log.open("w") as output:
        process = subprocess.Popen(
            [*command, *arguments],
            stdout=output,
            stderr=output,
            env=environment,
            cwd=log.parent,
            start_new_session=True,
        )
    try:
        yield process.pid
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def _wait_for(log: Path, words: str) -> None:
    deadline = time.monotonic() + _SECONDS_TO_START
    while words not in log.read_text():
        if time.monotonic() > deadline:
            raise TimeoutError(f"Spark did not start:\n{log.read_text()[-2000:]}")
        time.sleep(0.2)


def _free_port() -> int:
    with socket.socket() as probe:
        probe.bind((HOST, 0))
        return probe.getsockname()[1]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--memory", default="4g", help="memory of each worker (default 4g)")
    parser.add_argument("command", nargs="*")
    options = parser.parse_args()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))
    with tempfile.TemporaryDirectory() as folder, cluster(Path(folder), options.memory) as (address, _):
        print(f"The master is at {address}", flush=True)
        if options.command:
            return subprocess.call(options.command, env=os.environ | {"MASTER": address, "SPARK_LOCAL_IP": HOST})
        with suppress(KeyboardInterrupt):
            signal.pause()
    return 0


if __name__ == "__main__":
    sys.exit(main())
