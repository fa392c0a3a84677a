"""`alsh-spark evaluate`: the paper's experiments and figures, and the comparison of methods."""

import csv
from pathlib import Path
from typing import Any

from pyspark.sql import SparkSession

from alsh_spark.cli.session import session_of
from alsh_spark.config.jobs import EvaluateJob, input_paths
from alsh_spark.config.settings import Settings
from alsh_spark.engine.read import read
from alsh_spark.errors import OutputError
from alsh_spark.extras.paper import precision, predictions, tradeoff
from alsh_spark.extras.paper.figures import FIGURES, Rows
from alsh_spark.extras.paper.vectors import SampledVectors
from alsh_spark.journal import Journal, gated
from alsh_spark.log import notice
from alsh_spark.publishing.claim import claim_folder
from alsh_spark.publishing.kinds import Kind
from alsh_spark.publishing.sequence import published
from alsh_spark.reading.sources import Sources
from alsh_spark.report import summary
from alsh_spark.report.plotting import can_plot
from alsh_spark.report_keys import Report
from alsh_spark.storage.stores import LocalStore, local_path


def command(job: EvaluateJob, values: dict[str, Any]) -> None:
    """Write each table of results as CSV, with its figures beside it."""
    job.require("output")
    if job.only != "theory":
        job.require_vectors("users", "items")
    if "://" in str(job.output):
        raise OutputError(f"output: {job.output} must be a folder on the driver's own disk.")
    settings = Settings.of(values | {"plan": "broadcast"})
    if not can_plot():
        notice("the [plot] extra is not installed, so there will be numbers and no figures")
    with (
        session_of(job) as spark,
        gated(job) as journal,
        claim_folder(
            spark, str(job.output), job.overwrite, input_paths(job), kind=Kind.EXPERIMENTS, store=LocalStore()
        ) as folder,
    ):
        tables, facts = _results(journal, spark, job, settings)

        def write() -> None:
            with journal.stages("write"):
                for name, rows in tables.items():
                    _write(Path(local_path(folder.staging)), name, rows)

        published(journal, folder, lambda: summary.header(spark, journal) | facts, write, compares_sizes=False)
    seconds = sum(journal.stages.seconds.values())
    print(f"Wrote {', '.join(f'{name}.csv' for name in tables)} to {job.output} in {seconds:.0f} s.")
    for line in _summary(tables):
        print(f"  {line}")


def _results(
    journal: Journal, spark: SparkSession, job: EvaluateJob, settings: Settings
) -> tuple[dict[str, Rows], Report]:
    tables: dict[str, Rows] = {}
    if job.only in (None, "theory"):
        with journal.stages("theory"):
            tables |= {"rho": predictions.rho_curves(), "collision": predictions.collision_curves()}
    if job.only == "theory":
        return tables, {}
    with journal.stages("read"):
        count = max(job.sample, 0 if job.only == "ranking" else job.timed_users + tradeoff.TUNING_USERS)
        given = read(journal, Sources.named_by(job, spark), settings)
        vectors = SampledVectors.of(given, count)
    journal.require_sound()
    if job.only != "tradeoff":
        with journal.stages("rank by matching hashes"):
            tables["precision_recall"] = precision.precision_recall(spark, vectors, job.sample, settings.seed)
    if job.only != "ranking":
        with journal.stages("compare the methods"):
            tables["tradeoff"] = tradeoff.compare_methods(vectors, settings.k, settings.seed)
    sampled = vectors.directions[: job.sample]
    counts = {"users": vectors.users, "items": len(vectors.catalogue), "sampled_users": len(sampled)}
    s0 = predictions.measured_s0(vectors.catalogue, sampled, settings.k)
    return tables, {"input": counts, "s0": s0}


def _write(folder: Path, name: str, rows: Rows) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    with open(folder / f"{name}.csv", "w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)
    for draw in FIGURES[name] if can_plot() else ():
        draw(rows).savefig(folder / f"{draw.__name__}.png", dpi=100)


def _summary(tables: dict[str, Rows]) -> list[str]:
    lines = []
    middle = [
        row for row in tables.get("precision_recall", []) if (row["K"], row["T"], row["recall"]) == (512, 10, 0.5)
    ]
    if middle:
        alsh = next(row for row in middle if (row["scheme"], row["r"]) == ("ALSH", 2.5))
        rival = max((row for row in middle if row["scheme"] == "L2LSH"), key=lambda row: row["precision"])
        lines.append(
            f"precision at recall 0.5 (top 10, 512 hashes): ALSH {alsh['precision']:.3f}, "
            f"L2LSH {rival['precision']:.3f} at its best r = {rival['r']:g}"
        )
    return lines + [
        f"{row['method']}: recall {row['recall']:.3f}, scoring {row['share_scored']:.1%} of the catalogue "
        f"in {row['microseconds_per_user']:g} microseconds a user"
        for row in tables.get("tradeoff", [])
        if row["target"] >= 0.99
    ]
