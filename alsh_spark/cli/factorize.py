"""`alsh-spark factorize`: ratings to user and item vectors."""

from dataclasses import asdict
from typing import Any

from alsh_spark import report
from alsh_spark.cli import inputs
from alsh_spark.cli.jobs import FactorizeJob
from alsh_spark.errors import OutputError
from alsh_spark.io.publish import Folder
from alsh_spark.progress import Stages
from alsh_spark.settings import SvdSettings
from alsh_spark.svd import factorized


def run(job: FactorizeJob, values: dict[str, Any]) -> None:
    """Write `users/` and `items/`, and publish both together."""
    job.require("ratings", "output")
    settings, stages = SvdSettings.of(values), Stages()
    with (
        inputs.reading(job, settings.on_invalid) as reader,
        Folder.claim(reader.spark, str(job.output), job.overwrite, inputs.input_paths(job)) as folder,
    ):
        with stages("read"):
            ratings = reader.ratings(
                str(job.ratings), "ratings", settings.user_col, settings.item_col, settings.rating_col
            )
        with factorized(ratings, settings, reader.ledger, stages) as factors, stages("write"):
            for side, vectors in (("users", factors.users), ("items", factors.items)):
                vectors.write.parquet(f"{folder.staging}/{side}")
                if reader.spark.read.parquet(f"{folder.staging}/{side}").count() != factors.counts[side]:
                    raise OutputError(f"output: not all {side} read back, so nothing was published.")
        singular_values = [float(f"{value:.6g}") for value in factors.singular_values]
        found = {"settings": asdict(settings), "input": factors.counts, "singular_values": singular_values}
        folder.commit(report.header(reader.spark, reader.ledger, stages) | found)
    counts = factors.counts
    print(
        f"Wrote {counts['users']:,} users and {counts['items']:,} items of rank {settings.rank} to {job.output} "
        f"in {sum(stages.seconds.values()):.1f} s.\n"
        f"  {counts['ratings']:,} ratings, of which {counts['repeats_averaged']:,} repeat a pair and were averaged\n"
        f"  singular values from {singular_values[0]:.5g} to {singular_values[-1]:.5g}"
    )
