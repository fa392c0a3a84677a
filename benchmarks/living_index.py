"""Time an update against a rebuild, a search after many changes against a fresh one, and SQL against `recommend`.

    python -m benchmarks.living_index FOLDER OUTPUT [--only update | sql]

The index with many changes is built without a fifth of the items, which an update then adds. So it ends with the same
items as the fresh one, and its model has never seen that fifth.
"""

import argparse
import gc
import statistics
import time
from collections.abc import Callable
from pathlib import Path

from pyspark.sql import DataFrame, SparkSession

import alsh_spark
from benchmarks.session import benchmark_spark
from benchmarks.workload import Workload

K = 10


def seconds_of(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def median_seconds(output: Path, queries: dict[str, Callable[[], DataFrame]], runs: int) -> dict[str, float]:
    """Return each query's median time, after a run to warm up. Its lists are left under its name."""

    def run(name: str) -> float:
        return seconds_of(lambda: queries[name]().write.mode("overwrite").parquet(str(output / name)))

    turns = [[run(name) for name in queries] for _ in range(runs + 1)][1:]
    return dict(zip(queries, map(statistics.median, zip(*turns, strict=True)), strict=True))


def time_updates(spark: SparkSession, folder: Path, output: Path, runs: int) -> dict[str, float]:
    users, items = (spark.read.parquet(str(folder / side)) for side in ("users", "items"))
    lot = "pmod(xxhash64(id), 100)"
    items.where(f"{lot} < 1").write.parquet(str(output / "few"))
    few, many = spark.read.parquet(str(output / "few")), items.where(f"{lot} < 20")
    whole, living = str(output / "whole"), str(output / "living")

    rebuild = seconds_of(lambda: alsh_spark.build_index(items, users, K).save(whole, keep_runs=2))
    print(f"build and save: {rebuild:.1f} s", flush=True)
    alsh_spark.build_index(items.where(f"{lot} >= 20"), users, K).update(many).save(living)
    queries = {name: alsh_spark.load_index(name) for name in (whole, living)}
    update = seconds_of(lambda: queries[whole].update(few).save(whole, keep_runs=2))
    print(f"update 1% and save: {update:.1f} s", flush=True)
    searches = {Path(name).name + "-lists": lambda own=own: own.recommend(users) for name, own in queries.items()}
    return median_seconds(output, searches, runs)


def time_sql(spark: SparkSession, folder: Path, output: Path, runs: int) -> dict[str, float]:
    users = spark.read.parquet(str(folder / "users"))
    index = alsh_spark.build_index(spark.read.parquet(str(folder / "items")), users, K)
    index.register("top_items")
    users.createOrReplaceTempView("users")
    sql = "SELECT id, top_items(features) AS recommendations FROM users"
    return median_seconds(output, {"recommend": lambda: index.recommend(users), "sql": lambda: spark.sql(sql)}, runs)


def main() -> None:
    parts = {"update": time_updates, "sql": time_sql}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("output", type=Path)
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--runs", type=int, default=3)
    asked = parser.parse_args()
    for name in [asked.only] if asked.only else parts:
        times = parts[name](benchmark_spark(), asked.folder, asked.output, asked.runs)
        # The judge needs the memory that the indexes had.
        gc.collect()
        workload = Workload(asked.folder)
        for query, seconds in times.items():
            recall = workload.recall_of_output(asked.output / query, K, hide_seen=False)
            print(f"{query}: {seconds:.1f} s, recall {recall:.3f}", flush=True)


if __name__ == "__main__":
    main()
