"""Time alsh-spark beside its peers on any vectors.

Each FOLDER holds users/ and items/ as Parquet with the columns id and features, and perhaps seen/
with user_id and item_id. New results replace those of the same folder and part in --output.
"""

import argparse
import tempfile
from pathlib import Path

from benchmarks import tables, whole_job
from benchmarks.workload import Result, Workload

_K = 10
_TARGET = 0.99


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("folders", metavar="FOLDER", type=Path, nargs="+")
    parser.add_argument("--output", type=Path, default=Path("benchmark-results"), help="default %(default)s")
    parser.add_argument("--only", choices=("one-core", "spark", "whole-job"), help="run one of the three parts")
    parser.add_argument("--contenders", nargs="+", default=[], help="only these, such as alsh-spark MLlib 'FAISS IVF'")
    parser.add_argument("--faiss", metavar="SETTING", help="FAISS's setting, in place of the one-core sweep's best")
    parser.add_argument("--warm-ups", type=int, default=2, help="runs that warm Spark up (default %(default)s)")
    parser.add_argument("--repeats", type=int, default=3, help="default %(default)s")
    options = parser.parse_args()
    results = tables.load(options.output)

    def record(new: list[Result]) -> None:
        results[:] = [old for old in results if (old.workload, old.table) != (new[0].workload, new[0].table)] + new
        tables.save(results, options.output, _TARGET)

    for folder in options.folders:
        workload = Workload(folder.resolve())
        if options.only in (None, "whole-job"):
            record(whole_job.run(workload, _K, options.repeats, options.contenders, options.warm_ups, options.faiss))
        if options.only in (None, "one-core"):
            from benchmarks import one_core

            record(one_core.run(workload, _K, _TARGET, options.repeats, options.contenders))
        if options.only in (None, "spark"):
            record(_on_spark(workload, results, options))
    print((options.output / "tables.md").read_text())


def _on_spark(workload: Workload, earlier: list[Result], options: argparse.Namespace) -> list[Result]:
    from benchmarks import on_spark
    from benchmarks.session import benchmark_spark

    faiss = [
        r for r in earlier if (r.workload, r.table) == (workload.name, "one core") and r.contender.startswith("FAISS")
    ]
    setting = options.faiss or (tables.best_of_each(faiss, _TARGET)[0].setting if faiss else None)
    with tempfile.TemporaryDirectory() as scratch:
        return on_spark.run(
            benchmark_spark(), workload, Path(scratch), options.repeats, setting, options.contenders, options.warm_ups
        )


if __name__ == "__main__":
    main()
