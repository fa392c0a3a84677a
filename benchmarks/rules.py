"""What each rule costs, as a multiple of the time with no rule, from Parquet to Parquet in one warm session."""

import argparse
import json
import statistics
import time
from pathlib import Path
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

import alsh_spark
from benchmarks.session import benchmark_spark

_K = 10
_WARM_UPS = 2
# The cap is so low that the lists need at least this share of the items.
_SHARE_OF_ITEMS_UNDER_THE_CAP = 1 / 20


def rules_for(users: int, items: int) -> dict[str, dict[str, Any]]:
    """Return the settings of each rule. The columns `a`, `b` and `c` are spread evenly from 0 to 999."""
    return {
        "no rule": {},
        "where 50%": {"where": "item.a <= user.a"},
        "where 5%": {"where": "item.a BETWEEN user.a - 25 AND user.a + 25"},
        "where 0.1%": {"where": "item.a = user.a"},
        "three terms": {"where": " AND ".join(f"item.{name} % 10 = user.{name} % 10" for name in "abc")},
        "diversity": {"diversity": 0.5},
        "cap": {"max_users_per_item": round(users * _K / (items * _SHARE_OF_ITEMS_UNDER_THE_CAP))},
    }


def timed(users: DataFrame, items: DataFrame, settings: dict[str, Any], output: Path) -> tuple[float, dict[str, Any]]:
    """Return the seconds of one job, and its report."""
    start = time.perf_counter()
    lists = alsh_spark.recommend(users, items, _K, **settings)
    lists.write.parquet(str(output), mode="overwrite")
    return time.perf_counter() - start, alsh_spark.report_of(lists)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.rules", description=__doc__)
    parser.add_argument("workload", type=Path)
    parser.add_argument("output", type=Path)
    parser.add_argument("--only", nargs="+", help="the names of some rules, such as cap")
    parser.add_argument("--repeats", type=int, default=3, help="default %(default)s")
    options = parser.parse_args()
    with benchmark_spark() as spark:
        columns = {name: F.pmod(F.xxhash64("id", F.lit(name)), F.lit(1000)) for name in "abc"}
        users, items = (
            spark.read.parquet(str(options.workload / side)).withColumns(columns) for side in ("users", "items")
        )
        for _ in range(_WARM_UPS):
            timed(users, items, {}, options.output)
        plain = 0.0
        for name, settings in rules_for(users.count(), items.count()).items():
            if settings and options.only and name not in options.only:
                continue
            runs = [timed(users, items, settings, options.output) for _ in range(options.repeats)]
            seconds, report = statistics.median(own[0] for own in runs), runs[-1][1]
            plain = plain or seconds
            figures = {"seconds": round(seconds, 1), "times no rule": round(seconds / plain, 1)}
            figures |= {"recall": report["recall"]["mean"], "cap": report["matches"].get("max_users_per_item")}
            print(name, json.dumps(figures), flush=True)


if __name__ == "__main__":
    main()
