"""`alsh-spark runs`: the dated runs in a folder."""

import json
from typing import Any

from alsh_spark.cli.session import session_for_runs
from alsh_spark.config.jobs import RunsJob
from alsh_spark.runs import list_runs


def command(job: RunsJob, values: dict[str, Any]) -> None:
    """Print a line for each run, the oldest first, and below it what was remarked on it."""
    with session_for_runs(job) as spark:
        runs = list_runs(str(job.output), spark)
    if job.json:
        print(json.dumps(runs, indent=2))
        return
    for run in runs:
        lists = "" if run["lists"] is None else f"{run['lists']:,} lists"
        recall = "" if run["recall"] is None else f", recall {run['recall']:.4f}"
        print(f"{run['run']}  {run['state']:<11}  {lists}{recall}".rstrip())
        for remark in [run["stopped_because"]] if run["stopped_because"] else run["warnings"] + run["unusual"]:
            print(f"    {remark}")
