"""The command on real executors: a 1 GB driver and two 2 GB executors of one core each, with no other setting.

    python -m benchmarks.small_cluster WORKLOAD OUTPUT [--source CHECKOUT] [--local] [flags of recommend]

It prints the time, the driver's Python's CPU time and peak memory, and the report's main figures, as one JSON line.
`--source` runs another checkout, such as an earlier release, and `--local` runs the plain command on this machine.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path

CLUSTER = ["--master", "local-cluster[2,1,2048]", "--driver-memory", "1g", "--conf", "spark.executor.memory=2g"]

DRIVER = """
import json, resource, sys
from alsh_spark.cli import main
main(sys.argv[2:])
used = resource.getrusage(resource.RUSAGE_SELF)
peak = next(int(line.split()[1]) for line in open("/proc/self/status") if line.startswith("VmHWM"))
json.dump({"driver_cpu": round(used.ru_utime + used.ru_stime, 1), "driver_mb": peak // 1024}, open(sys.argv[1], "w"))
"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("workload", type=Path)
    parser.add_argument("output", type=Path)
    parser.add_argument("--source", type=Path, default=Path(__file__).parent.parent)
    parser.add_argument("--local", action="store_true")
    given, flags = parser.parse_known_args()
    given.output.mkdir(parents=True, exist_ok=True)
    driver, usage, lists, log = (given.output / name for name in ("driver.py", "usage.json", "lists", "log"))
    driver.write_text(DRIVER)
    flags += [f"--{side}={given.workload / side}" for side in ("users", "items")]
    start = [sys.executable] if given.local else [Path(sys.executable).with_name("spark-submit"), *CLUSTER]
    environment = {"PYTHONPATH": str(given.source), "PYSPARK_PYTHON": sys.executable, "SPARK_LOCAL_IP": "127.0.0.1"}
    began = time.perf_counter()
    with open(log, "w") as file:
        command = [*start, driver, usage, "recommend", *flags, f"--output={lists}", "--overwrite"]
        subprocess.run(command, env=os.environ | environment, stdout=file, stderr=file, cwd=given.output, check=True)
    figures = {"all": round(time.perf_counter() - began, 1), **json.loads(usage.read_text())}
    report = json.loads((lists / "_report.json").read_text())
    report["plan"].pop("reason")
    figures |= {
        "lost_executors": log.read_text().count("Lost executor"),
        "recall": report["recall"]["mean"],
        "doubted": report["recall"]["share_doubted"],
        "scanned": report["share_of_pairs_scored"],
    }
    print(json.dumps(figures | {"plan": report["plan"], "seconds": report["seconds"]}))


if __name__ == "__main__":
    main()
