"""Parquet to Parquet in one warm local session, with the contenders taking turns."""

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession

import alsh_spark
from benchmarks import spark_peers as peers
from benchmarks.workload import OURS, Result, Workload

TABLE = "Spark"
BASELINE = "MLlib"

# These warm the session.
_WARMING = ((OURS, ""), ("floor", ""))
# The baseline aside, a contender that takes longer than this is run once: it is no close call.
_LONG_SECONDS = 45


@dataclass(frozen=True)
class Contender:
    """A job that answers `share` of the users. Its time is scaled up to all of them."""

    name: str
    setting: str
    job: Callable[[], DataFrame]
    share: float = 1
    k: int = 10
    hides_seen: bool = False
    is_judged: bool = True
    """False under a rule that the workload cannot judge, where the recall is the audit's."""
    prepare: Callable[[], None] = lambda: None
    """Writes the job's own input, outside its time."""

    @property
    def label(self) -> str:
        """What `--contenders` calls it: "alsh-spark exact", say. FAISS's setting is not known beforehand."""
        return self.name if self.name.startswith("FAISS") else f"{self.name} {self.setting}".strip()


def run(
    spark: SparkSession,
    workload: Workload,
    scratch: Path,
    repeats: int,
    faiss_setting: str | None,
    names: list[str],
    warm_ups: int,
) -> list[Result]:
    """Time the contenders with these names, or all of them."""
    contenders = _contenders(spark, workload, scratch, faiss_setting)
    warming = [contender for contender in contenders if (contender.name, contender.setting) in _WARMING]
    contenders = [contender for contender in contenders if not names or contender.label in names]
    for contender in contenders:
        contender.prepare()
    for contender in warming * warm_ups:
        _timed(contender, scratch / "warm")
    times: dict[Contender, list[float]] = {contender: [] for contender in contenders}
    for _ in range(repeats):
        for number, (contender, seconds) in enumerate(times.items()):
            if _is_due(contender, seconds):
                seconds.append(_timed(contender, scratch / str(number)))
                print(f"  {contender.name} {contender.setting}: {seconds[-1]:.1f} s", flush=True)
    results = []
    for number, (contender, seconds) in enumerate(times.items()):
        recall = None
        if not contender.is_judged:
            recall = float((scratch / str(number) / "_recall").read_text())
        elif contender.name != "floor":
            recall = workload.recall_of_output(scratch / str(number), contender.k, contender.hides_seen)
        note = f"extrapolated from {contender.share * len(workload.users):,.0f} users" if contender.share < 1 else ""
        median = statistics.median(seconds) / contender.share
        results.append(
            Result(workload.name, TABLE, contender.name, contender.setting, median, recall, len(seconds), note).said()
        )
    return results


def _rules(users: int, items: int) -> dict[str, dict[str, object]]:
    """Return the settings of each rule that is timed. Hashes of the ids stand in for the columns of a filter."""
    low, price = "pmod(hash(user.id), 1000)", "pmod(hash(item.id), 1000)"
    rules: dict[str, dict[str, object]] = {}
    for share in (0.5, 0.05, 0.001):
        first = f"cast({low} * {1 - share} as int)"
        rules[f"where {share:.1%}"] = {"where": f"{price} BETWEEN {first} AND {first} + {round(1000 * share) - 1}"}
    tenths = [f"pmod(hash(item.id, {salt}), 10) = pmod(hash(user.id, {salt}), 10)" for salt in range(3)]
    rules["where 0.1% in three terms"] = {"where": " AND ".join(tenths)}
    # Such a cap needs at least a twentieth of the items.
    return rules | {"diversity": {"diversity": 0.5}, "cap": {"max_users_per_item": 200 * users // items}}


def _is_due(contender: Contender, seconds: list[float]) -> bool:
    return not seconds or contender.name == BASELINE or (contender.share == 1 and seconds[0] <= _LONG_SECONDS)


def _timed(contender: Contender, output: Path) -> float:
    start = time.perf_counter()
    lists = contender.job()
    lists.write.mode("overwrite").parquet(str(output))
    seconds = time.perf_counter() - start
    if not contender.is_judged:
        (output / "_recall").write_text(str(alsh_spark.report_of(lists)["recall"]["mean"]))
    return seconds


def _contenders(spark: SparkSession, workload: Workload, scratch: Path, faiss_setting: str | None) -> list[Contender]:
    def read(name: str) -> DataFrame:
        return spark.read.parquet(str(workload.folder / name))

    def ours(setting: str, k: int = 10, seen: bool = False, **values: object) -> Contender:
        def job() -> DataFrame:
            return alsh_spark.recommend(
                read("users"), read("items"), k, exclude=read("seen") if seen else None, **values
            )

        return Contender(OURS, setting, job, k=k, hides_seen=seen)

    def on_slice(name: str, setting: str, count: int, peer: Callable[..., DataFrame], *more: object) -> Contender:
        path = str(scratch / f"slice-{count}")
        count = min(count, total)

        def prepare() -> None:
            read("users").limit(count).repartition(cores).write.mode("overwrite").parquet(path)

        def job() -> DataFrame:
            return peer(spark.read.parquet(path), read("items"), 10, *more)

        return Contender(name, setting, job, count / total, prepare=prepare)

    total = len(workload.users)
    cores = spark.sparkContext.defaultParallelism
    items = len(workload.items)
    contenders = [ours(""), Contender("floor", "", lambda: peers.floor(read("users"), read("items"), 10))]
    if pa.types.is_integer(workload.user_ids.type) and pa.types.is_integer(workload.item_ids.type):
        count = min(total, max(total // 10, 4096 * cores))
        save = partial(peers.save_as_als_model, read("users").limit(count), read("items"), scratch / "als")
        contenders += [
            Contender(BASELINE, setting, partial(peers.mllib, scratch / "als", k), count / total, k, prepare=save)
            for setting, k in (("", 10), ("k=100", 100))
        ]
    contenders += [
        ours("exact", method="exact"),
        ours("sharded, 2 nodes", plan="sharded", nodes=2),
        ours("l2, recall=0.9", method="l2", recall=0.9),
        ours("l2, recall=0.9, one norm range", method="l2", recall=0.9, norm_ranges=1),
        ours("k=100", k=100),
    ]
    for setting, values in _rules(total, items).items():
        contenders.append(replace(ours(setting, **values), is_judged=False))
    if (workload.folder / "seen").exists():
        floor = Contender(
            "floor", "with exclusions", lambda: peers.floor(read("users"), read("items"), 10, read("seen"))
        )
        holders = str(scratch / "users-with-seen")
        hold = partial(peers.with_seen(read("users"), read("seen")).write.parquet, holders)

        def from_column() -> DataFrame:
            return alsh_spark.recommend(spark.read.parquet(holders), read("items"), seen_col="seen")

        def through_the_jvm() -> DataFrame:
            # The `coalesce` rules out the decoder for local files, so the pairs go the way that they do on a cluster.
            pairs = read("seen").coalesce(10**6)
            return alsh_spark.recommend(read("users"), read("items"), exclude=pairs)

        contenders += [floor, ours("with exclusions", seen=True)]
        contenders.append(Contender(OURS, "with exclusions through the JVM", through_the_jvm, hides_seen=True))
        contenders.append(Contender(OURS, "with exclusions in a column", from_column, hides_seen=True, prepare=hold))
    contenders += [
        on_slice("NumPy in mapInArrow", "", max(total // 4, 20_000), peers.numpy_multiply),
        on_slice("BucketedRandomProjectionLSH", "", max(2, 2_000_000 // items), peers.random_projection_lsh),
    ]
    if hasattr(DataFrame, "nearestByJoin"):
        contenders.append(on_slice("nearestByJoin", "", max(2, 5_000_000 // items), peers.nearest_by_join))
    if faiss_setting is not None:
        contenders.append(
            Contender(
                "FAISS in mapInArrow",
                faiss_setting,
                lambda: peers.faiss_index(read("users"), read("items"), 10, faiss_setting),
            )
        )
    return contenders
