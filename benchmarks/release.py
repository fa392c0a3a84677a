"""The warm job of any checkout on several workloads, to compare two releases. It uses only the public functions.

    cd CHECKOUT && PYTHONPATH=. python THIS_FILE OUTPUT FOLDER [FOLDER ...]

A folder's `seen/` is excluded, if it holds any pair. A time is the quicker of two runs, after a warm-up.
"""

import os
import sys
import time
from pathlib import Path

from pyspark.sql import SparkSession

import alsh_spark

_RUNS = 3
_SETTINGS = {"spark.driver.memory": "8g", "spark.driver.maxResultSize": "0", "spark.sql.shuffle.partitions": "8"}


def main() -> None:
    os.environ |= {"SPARK_LOCAL_IP": "127.0.0.1", "PYSPARK_PYTHON": sys.executable}
    output, *folders = map(Path, sys.argv[1:])
    spark = SparkSession.builder.config(map=_SETTINGS | {"spark.ui.showConsoleProgress": "false"}).getOrCreate()
    for folder in folders:
        users, items, seen = (
            spark.read.parquet(str(folder / name)) if (folder / name).exists() else None
            for name in ("users", "items", "seen")
        )
        seen = None if seen is None or seen.isEmpty() else seen
        times = []
        for _ in range(_RUNS):
            start = time.perf_counter()
            lists = alsh_spark.recommend(users, items, exclude=seen)
            lists.write.parquet(str(output / folder.name), mode="overwrite")
            times.append(time.perf_counter() - start)
        report = alsh_spark.report_of(lists)
        figures = f"recall {report['recall']['mean']:.4f}, {report['share_of_pairs_scored']:.1%} scanned"
        print(
            f"{alsh_spark.__version__} {folder.name}: {min(times[1:]):.1f} s, {figures}", report["seconds"], flush=True
        )


if __name__ == "__main__":
    main()
