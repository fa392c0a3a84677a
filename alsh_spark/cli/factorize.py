"""`alsh-spark factorize`: ratings to user and item vectors."""

from contextlib import ExitStack
from typing import Any

from alsh_spark.cli.console import seconds_waited
from alsh_spark.cli.session import session_of
from alsh_spark.config.jobs import FactorizeJob, input_paths
from alsh_spark.config.settings import SvdSettings
from alsh_spark.errors import OutputError
from alsh_spark.inputs.checks.faults import InvalidRows
from alsh_spark.inputs.files.readers import Reader
from alsh_spark.inputs.readings import collecting_readings, reading_lines
from alsh_spark.job.gates import require_no_warning
from alsh_spark.publishing.claim import claim_folder
from alsh_spark.puresvd.solve import factorized
from alsh_spark.report import summary
from alsh_spark.spark.progress import Stages, collecting_warnings, log


def command(job: FactorizeJob, values: dict[str, Any]) -> None:
    """Write `users/` and `items/`, and publish both together."""
    job.require("ratings", "output")
    settings = SvdSettings.of(values)
    stages = Stages()
    with (
        session_of(job) as spark,
        ExitStack() as held,
        collecting_warnings(job.ignore_warnings) as warnings,
        claim_folder(spark, str(job.output), job.overwrite, input_paths(job), job.keep_runs) as folder,
    ):
        reader = Reader(spark, InvalidRows(settings.on_invalid), held)
        with stages("read"), collecting_readings() as readings:
            ratings = reader.ratings(
                str(job.ratings), settings.user_col, settings.item_col, settings.rating_col, job.ratings_layout
            )
        log.info("%s", *reading_lines(readings))
        with factorized(ratings, settings, reader.invalid, stages) as factors, stages("write"):
            for side, vectors in (("users", factors.users), ("items", factors.items)):
                if folder.stage(vectors, below=f"/{side}").count() != factors.counts[side]:
                    raise OutputError(f"output: not all {side} read back, so nothing was published.")
        singular_values = [float(f"{value:.6g}") for value in factors.singular_values]
        found = {"settings": settings.as_dict(), "input": factors.counts, "singular_values": singular_values}
        found["readings"] = readings
        require_no_warning(warnings, job.strict)
        folder.commit(summary.header(spark, reader.invalid, stages, warnings) | found)
    counts = factors.counts
    print(
        f"Wrote {counts['users']:,} users and {counts['items']:,} items of rank {settings.rank} to {job.output} "
        f"in {seconds_waited():.1f} s.\n"
        f"  {counts['ratings']:,} ratings, of which {counts['repeats_averaged']:,} repeat a pair and were averaged\n"
        f"  singular values from {singular_values[0]:.5g} to {singular_values[-1]:.5g}"
    )
