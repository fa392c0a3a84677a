"""`alsh-spark quality`: how well lists predict held-out pairs."""

import json
from typing import Any

from alsh_spark.cli.session import session_of
from alsh_spark.config.jobs import QualityJob
from alsh_spark.config.rating_settings import QualitySettings
from alsh_spark.extras.quality import MEASURES, measure
from alsh_spark.journal import gated
from alsh_spark.reading.reader import Reader


def command(job: QualityJob, values: dict[str, Any]) -> None:
    """Print each measure of the lists, and of the baseline if the training pairs are given."""
    job.require("lists", "held_out")
    settings = QualitySettings.of(values)
    with session_of(job) as spark, gated(job, settings.on_invalid) as journal:
        found = measure(Reader(spark, journal, job.encoding), job.lists, job.held_out, job.train, settings)
    if job.json:
        print(json.dumps(found, indent=2))
        return
    print(f"The top {settings.k}, judged on the held-out pairs of {found['users']:,} users:")
    print(f"{'':<14}" + "".join(f"{name:>11}" for name in MEASURES))
    for label, figures in (("these lists", found), ("most popular", found.get("most_popular"))):
        if figures:
            print(f"{label:<14}" + "".join(f"{figures[name]:>11.4f}" for name in MEASURES))
