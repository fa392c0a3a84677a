"""Large catalogues of generated vectors: how time, memory and the shuffle grow under each plan.

Memory is read from /proc, so this runs on Linux.
"""

import argparse
import json
import multiprocessing
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import SparkSession

from alsh_spark.config.settings import Settings
from alsh_spark.engine.run import run
from alsh_spark.journal import Journal
from alsh_spark.reading.sources import Sources
from benchmarks.session import benchmark_spark

_CLUSTERS = 300
_ROWS_PER_FILE = 150_000
_PAIRS_PER_FILE = 5_000_000


def generate(folder: Path, count: int, seed: int, dimensions: int, norm_spread: float) -> None:
    """Vectors like real factors: a falling spectrum, clusters of uneven size, and log-normal lengths."""
    if (folder / "_done").exists():
        return
    folder.mkdir(parents=True, exist_ok=True)
    spectrum = np.arange(1, dimensions + 1) ** -0.3
    centres = np.random.default_rng(0).standard_normal((_CLUSTERS, dimensions))
    sizes = 1 / np.arange(10, _CLUSTERS + 10)
    rng = np.random.default_rng(seed)
    for start in range(0, count, _ROWS_PER_FILE):
        rows = min(_ROWS_PER_FILE, count - start)
        clusters = rng.choice(_CLUSTERS, rows, p=sizes / sizes.sum())
        noise = rng.standard_normal((rows, dimensions))
        vectors = (centres[clusters] + 0.7 * noise) * spectrum
        vectors *= rng.lognormal(0, norm_spread, (rows, 1)) / np.linalg.norm(vectors, axis=1, keepdims=True)
        offsets = np.arange(rows + 1, dtype=np.int32) * dimensions
        features = pa.ListArray.from_arrays(offsets, vectors.astype(np.float32).ravel())
        table = pa.table({"id": np.arange(start, start + rows), "features": features})
        pq.write_table(table, folder / f"part-{start}.parquet", use_dictionary=False)
    (folder / "_done").touch()


def generate_pairs(folder: Path, users: int, items: int, each: int) -> None:
    """Write `each` random exclusions for the average user, in no order."""
    if (folder / "_done").exists():
        return
    folder.mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng(3)
    for start in range(0, users * each, _PAIRS_PER_FILE):
        rows = min(_PAIRS_PER_FILE, users * each - start)
        table = pa.table({"user_id": rng.integers(users, size=rows), "item_id": rng.integers(items, size=rows)})
        pq.write_table(table, folder / f"part-{start}.parquet", use_dictionary=False)
    (folder / "_done").touch()


def measure(users: Path, items: Path, pairs: Path | None, output: Path, values: dict[str, object]) -> dict[str, object]:
    """One run in a session of its own, after a small one to warm it."""
    peaks = {"worker's own MB": 0, "mapped MB": 0, "driver's own MB": 0}
    done = threading.Event()

    def watch() -> None:
        driver = psutil.Process()
        while not done.wait(0.25):
            workers = [(one, "worker's own MB", "RssAnon") for one in _python_workers()]
            mapped = [(child, "mapped MB", "RssFile") for child, *_ in workers]
            for process, name, key in [*workers, *mapped, (driver, "driver's own MB", "RssAnon")]:
                with suppress(psutil.Error, OSError, StopIteration):
                    if process.name().startswith("python"):
                        peaks[name] = max(peaks[name], _megabytes(process.pid, key))

    with benchmark_spark() as spark:
        frames = [spark.read.parquet(str(path)) for path in (users, items, pairs) if path]
        small = [spark.read.parquet(str(path / "part-0.parquet")).where("id < 20000") for path in (users, items)]
        run(Journal(), Sources(*small), Settings.of(values)).lists().write.mode("overwrite").parquet(str(output))
        threading.Thread(target=watch, daemon=True).start()
        start = time.perf_counter()
        cpu_start = time.process_time()
        shuffled_before = _shuffled_bytes(spark)
        job_seconds_before = _job_seconds(spark)
        result = run(Journal(), Sources(*frames), Settings.of(values))
        lists = result.lists()
        prepared = time.perf_counter() - start
        lists.write.mode("overwrite").parquet(str(output))
        seconds = time.perf_counter() - start
        driver_seconds = time.process_time() - cpu_start
        shuffled = _shuffled_bytes(spark) - shuffled_before
        job_seconds = _job_seconds(spark) - job_seconds_before
        report = result.report()
        done.set()
        return {
            "seconds": round(seconds, 1),
            "of them before the search": round(prepared, 1),
            "CPU seconds of the driver's Python": round(driver_seconds, 1),
            "serial seconds, with no Spark job running": round(seconds - job_seconds, 1),
            "parallel seconds": round(job_seconds, 1),
            "recall": round(report["recall"]["mean"], 4),
            "items scored per user": round(report["share_of_pairs_scored"] * result.index.items.count),
            **peaks,
            "shuffle bytes per user": round(shuffled / result.users.count),
            "plan": report["plan"],
            "stages": report["seconds"],
        }


def _python_workers() -> list[psutil.Process]:
    processes = psutil.process_iter(["cmdline"])
    return [process for process in processes if "pyspark.daemon" in (process.info["cmdline"] or ())]


def _megabytes(pid: int, key: str) -> int:
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return round(int(next(line for line in lines if line.startswith(key)).split()[1]) * 1024 / 1e6)


def _status_store(spark: SparkSession) -> Any:
    """Return Spark's record of its jobs and executors, once it has taken in every event so far."""
    context = spark.sparkContext._jsc.sc()
    context.listenerBus().waitUntilEmpty()
    return context.statusStore()


def _shuffled_bytes(spark: SparkSession) -> int:
    """Return the bytes that all tasks have shuffled so far."""
    listed = _status_store(spark).executorList(False)
    return sum(listed.apply(number).totalShuffleWrite() for number in range(listed.size()))


def _job_seconds(spark: SparkSession) -> float:
    """Return the time so far during which at least one Spark job was running."""
    listed = _status_store(spark).jobsList(None)
    jobs = [listed.apply(number) for number in range(listed.size())]
    spans = sorted((job.submissionTime().get().getTime(), job.completionTime().get().getTime()) for job in jobs)
    milliseconds = 0
    counted_until = 0
    for start, end in spans:
        milliseconds += max(0, end - max(start, counted_until))
        counted_until = max(counted_until, end)
    return milliseconds / 1000


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.scale", description=__doc__)
    parser.add_argument("folder", type=Path, help="where the vectors are generated, and kept for later runs")
    parser.add_argument("--users", type=int, default=3_000_000, help="default %(default)s")
    parser.add_argument("--items", type=int, default=2_000_000, help="default %(default)s")
    parser.add_argument("--dimensions", type=int, default=64, help="default %(default)s")
    parser.add_argument("--exclusions", type=int, default=0, help="for each user (default %(default)s)")
    parser.add_argument("--unit", action="store_true", help="items of length 1")
    parser.add_argument("--runs", nargs="+", type=json.loads, default=[{}], help='settings, such as {"nodes": 8}')
    options = parser.parse_args()
    size = options.dimensions
    spread = 0 if options.unit else 0.6
    items = options.folder / f"items-{options.items}x{size}-{spread}"
    users = options.folder / f"users-{options.users}x{size}"
    generate(items, options.items, 1, size, spread)
    generate(users, options.users, 2, size, 0.8)
    pairs = None
    if options.exclusions:
        pairs = options.folder / f"pairs-{options.users}x{options.items}x{options.exclusions}"
        generate_pairs(pairs, options.users, options.items, options.exclusions)
    for number, values in enumerate(options.runs):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as own_process:
            measured = own_process.submit(measure, users, items, pairs, options.folder / f"output-{number}", values)
            print(values, measured.result(), flush=True)


if __name__ == "__main__":
    main()
