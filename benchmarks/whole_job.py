"""The whole job as cron starts it: each contender is a new process that reads Parquet and writes Parquet.

As a program, this file is one of the peers: `python -m benchmarks.whole_job implicit|floor|SETTING FOLDER K OUTPUT`,
where a SETTING is FAISS's.
"""

import statistics
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from benchmarks.peers import tuned_faiss
from benchmarks.workload import OURS, Result, Workload, read_vectors

TABLE = "whole job"
_USERS_AT_ONCE = 20_000
_WITH_EXCLUSIONS = "with exclusions"
# A peer that takes longer than this is run once.
_LONG_SECONDS = 240


def run(workload: Workload, k: int, repeats: int, names: list[str], warm_ups: int, faiss: str | None) -> list[Result]:
    """Time the contenders with these names or all of them, in turns."""
    commands = _commands(workload.folder, k) | ({("FAISS", ""): [__name__, faiss, workload.folder, k]} if faiss else {})
    commands = {key: words for key, words in commands.items() if not names or " ".join(key).strip() in names}
    times: dict[tuple[str, str], list[float]] = {key: [] for key in commands}
    recalls = {}
    with tempfile.TemporaryDirectory() as scratch:
        for turn in range(min(warm_ups, 1)):
            _timed(_commands(workload.folder, k)[OURS, ""], Path(scratch, f"warm-{turn}"))
        for turn in range(repeats):
            for number, ((name, setting), words) in enumerate(commands.items()):
                if turn and name != OURS and times[name, setting][0] > _LONG_SECONDS:
                    continue
                output = Path(scratch, f"{turn}-{number}")
                times[name, setting].append(_timed(words, output))
                hides_seen = _WITH_EXCLUSIONS in setting
                recalls[name, setting] = None if name == "floor" else workload.recall_of_output(output, k, hides_seen)
    medians = {key: statistics.median(seconds) for key, seconds in times.items()}
    return [Result(workload.name, TABLE, *key, medians[key], recalls[key], len(times[key])).said() for key in commands]


def _commands(folder: Path, k: int) -> dict[tuple[str, str], list[object]]:
    """Return the words after `python -m` for each contender and setting. The output's path goes at their end."""
    ours = ["alsh_spark", "recommend", f"-k{k}", "--users", folder / "users", "--items", folder / "items"]
    plain = {(OURS, ""): [*ours, "--output"]}
    plain["floor", ""] = [__name__, "floor", folder, k]
    exact = [__name__, "implicit", folder, k]
    if not (folder / "seen").exists():
        return plain | {("implicit", ""): exact}
    hiding = [*ours, "--exclude", folder / "seen", "--output"]
    return {(OURS, _WITH_EXCLUSIONS): hiding, ("implicit", _WITH_EXCLUSIONS): exact} | plain


def _timed(words: list[object], output: Path) -> float:
    start = time.perf_counter()
    subprocess.run([sys.executable, "-m", *map(str, words), output], check=True, capture_output=True)
    return time.perf_counter() - start


def with_implicit(folder: Path, output: Path, k: int) -> None:
    """Find the exact top k with `implicit` on all cores, and hide the pairs in `seen/`."""
    from implicit.cpu.topk import topk
    from scipy.sparse import csr_matrix
    from threadpoolctl import threadpool_limits

    # `implicit` has threads of its own, and is fastest if BLAS adds none.
    threadpool_limits(1, "blas")
    user_ids, users = read_vectors(folder / "users")
    item_ids, items = read_vectors(folder / "items")
    seen = None
    if (folder / "seen").exists():
        pairs = pq.read_table(folder / "seen", columns=["user_id", "item_id"])
        known = {"row": pc.index_in(pairs["user_id"], user_ids), "column": pc.index_in(pairs["item_id"], item_ids)}
        rows, columns = (column.to_numpy() for column in pa.table(known).drop_null().columns)
        seen = csr_matrix((np.ones(len(rows), np.float32), (rows, columns)), (len(users), len(items)))
    parts = [slice(start, start + _USERS_AT_ONCE) for start in range(0, len(users), _USERS_AT_ONCE)]
    found = [topk(items, users[part], k, filter_query_items=None if seen is None else seen[part]) for part in parts]
    numbers, scores = (np.concatenate(own) for own in zip(*found, strict=True))
    _write_lists(output, user_ids, item_ids, numbers, scores)


def with_faiss(setting: str, folder: Path, output: Path, k: int) -> None:
    """Build a FAISS index and search it, on all cores."""
    user_ids, users = read_vectors(folder / "users")
    item_ids, items = read_vectors(folder / "items")
    scores, numbers = tuned_faiss(items, setting).search(users, k)
    _write_lists(output, user_ids, item_ids, np.maximum(numbers, 0), scores)


def _write_lists(output: Path, user_ids: pa.Array, item_ids: pa.Array, numbers: np.ndarray, scores: np.ndarray) -> None:
    listed = pa.StructArray.from_arrays(
        [item_ids.take(numbers.ravel()), pa.array(scores.ravel())], ["item_id", "score"]
    )
    lists = pa.ListArray.from_arrays(np.arange(len(user_ids) + 1, dtype=np.int32) * numbers.shape[1], listed)
    pq.write_table(pa.table({"user_id": user_ids, "recommendations": lists}), output)


def bare_spark(folder: Path, output: Path, k: int) -> None:
    """Start Spark, read the users, and write k pairs for each, with no search."""
    from benchmarks.session import benchmark_spark
    from benchmarks.spark_peers import floor

    spark = benchmark_spark()
    floor(spark.read.parquet(str(folder / "users")), spark.read.parquet(str(folder / "items")), k).write.parquet(
        str(output)
    )
    spark.stop()


if __name__ == "__main__":
    program = {"implicit": with_implicit, "floor": bare_spark}.get(sys.argv[1], partial(with_faiss, sys.argv[1]))
    program(Path(sys.argv[2]), Path(sys.argv[4]), int(sys.argv[3]))
