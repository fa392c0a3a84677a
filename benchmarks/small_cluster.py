"""The command on real executors: a 1 GB driver and two 2 GB executors of one core each, with no other setting.

    python -m benchmarks.small_cluster WORKLOAD OUTPUT [--command NAME] [--source CHECKOUT] [--local] [its flags]

It prints the time, the driver's Python's CPU time, the peaks of memory and the report's main figures, as one JSON line.
`--source` runs another checkout, such as an earlier release, and `--local` runs the plain command on this machine.
`--kill-after SECONDS` kills one executor then.
"""

import argparse
import json
import os
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

ROOT = Path(__file__).parent.parent

CLUSTER = ["--master", "local-cluster[2,1,2048]", "--driver-memory", "1g", "--conf", "spark.executor.memory=2g"]

_KINDS = {
    "--executor-id": "executor JVM",
    "SparkSubmit": "driver JVM",
    "daemon": "worker",
    "driver.py": "driver Python",
}

DRIVER = """
import json, resource, sys
from alsh_spark.cli import main
main(sys.argv[2:])
used = resource.getrusage(resource.RUSAGE_SELF)
json.dump({"driver_cpu": round(used.ru_utime + used.ru_stime, 1)}, open(sys.argv[1], "w"))
"""


def measured(
    words: list[str], output: Path, is_local: bool, source: Path = ROOT, kill_after: float | None = None
) -> dict[str, Any]:
    """Run a command with its flags in a new process, and return its figures. It writes to `output`/lists."""
    output.mkdir(parents=True, exist_ok=True)
    driver, usage, lists, log = (output / name for name in ("driver.py", "usage.json", "lists", "log"))
    driver.write_text(DRIVER)
    start = [sys.executable] if is_local else [Path(sys.executable).with_name("spark-submit"), *CLUSTER]
    environment = {"PYTHONPATH": str(source), "PYSPARK_PYTHON": sys.executable, "SPARK_LOCAL_IP": "127.0.0.1"}
    command, began = [*start, driver, usage, *words, f"--output={lists}", "--overwrite"], time.perf_counter()
    with open(log, "w") as file:
        process = psutil.Popen(command, env=os.environ | environment, stdout=file, stderr=file, cwd=output)
        peaks: dict[str, int] = {}
        while (code := process.poll()) is None:
            _note_peaks(process, peaks)
            if kill_after is not None and time.perf_counter() - began > kill_after:
                next(own for own in process.children(recursive=True) if "--executor-id" in own.cmdline()).kill()
                kill_after = None
            with suppress(psutil.TimeoutExpired):
                process.wait(1)
    if code:
        sys.exit(f"The command failed: see {log}")
    figures = {"all": round(time.perf_counter() - began, 1), **json.loads(usage.read_text()), "peak_mb": peaks}
    report = json.loads((lists / "_report.json").read_text())
    report["plan"].pop("reason")
    figures |= {
        "lost_executors": log.read_text().count("Lost executor"),
        "recall": report["recall"]["mean"],
        "doubted": report["recall"]["share_doubted"],
        "scanned": report["share_of_pairs_scored"],
    }
    return figures | {key: report.get(key) for key in ("plan", "seconds", "output", "refresh")}


def _note_peaks(root: psutil.Process, peaks: dict[str, int]) -> None:
    """Raise the peak of each kind of process to the most MB that one of them has held so far."""
    for process in [root, *root.children(recursive=True)]:
        with suppress(psutil.Error, OSError, IndexError):
            words, status = " ".join(process.cmdline()), Path(f"/proc/{process.pid}/status").read_text()
            kind = next((kind for word, kind in _KINDS.items() if word in words), None)
            if kind is not None:
                peaks[kind] = max(peaks.get(kind, 0), int(status.split("VmHWM:")[1].split()[0]) // 1024)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("workload", type=Path)
    parser.add_argument("output", type=Path)
    parser.add_argument("--command", default="recommend")
    parser.add_argument("--source", type=Path, default=ROOT)
    parser.add_argument("--local", action="store_true")
    parser.add_argument("--kill-after", type=float)
    given, flags = parser.parse_known_args()
    has_users = given.command == "recommend" and "--direction=similar" not in flags
    flags += [f"--{side}={given.workload / side}" for side in ("users", "items")[not has_users :]]
    print(json.dumps(measured([given.command, *flags], given.output, given.local, given.source, given.kill_after)))


if __name__ == "__main__":
    main()
