"""`alsh-spark recommend`: the nightly job."""

from typing import Any

from alsh_spark.cli.console import seconds_waited
from alsh_spark.cli.session import session_of
from alsh_spark.config.jobs import RecommendJob
from alsh_spark.job.nightly import check_job, publish_job, settings_of
from alsh_spark.report.summary import change_line, recall_lines, warning_lines


def command(job: RecommendJob, values: dict[str, Any]) -> None:
    """Read, search, check what was written, and only then publish it."""
    settings = settings_of(job, values)
    check_job(job, settings)
    with session_of(job) as spark:
        report = publish_job(spark, job, settings)
    print(_summary(report, job))


def _summary(report: dict[str, Any], job: RecommendJob) -> str:
    plan = report["plan"]
    output = report["output"]
    lines = [
        f"Wrote {report['input']['queries']:,} lists of up to {report['settings']['k']} to "
        f"{job.output or job.output_table} in {seconds_waited():.1f} s."
    ]
    appearing = f"{output['distinct_recommended']:,}"
    if plan is not None:
        kernels = " and ".join(report["kernel"]["executors"])
        method = report["settings"]["method"]
        lines.append(f"  method {method}, plan {plan['name']}, nodes {plan['nodes']}, kernel {kernels}")
        appearing = f"{output['catalogue_coverage']:.1%} of {report['input']['catalogue']:,}"
    lines += [f"  {line}" for line in recall_lines(report)]
    lines.append(f"  {appearing} items appear; {output['short_lists']:,} lists are short")
    if job.direction == "similar" and report["settings"].get("min_score") is not None:
        full = report["input"]["queries"] - output["short_lists"]
        lines.append(f"  {full:,} lists are full, and may leave out pairs that similar-pairs would give")
    if report["skipped"]:
        lines.append(f"  {sum(fault['rows'] for fault in report['skipped']):,} invalid rows were set aside")
    if report["change"]:
        lines.append(f"  {change_line(report['change'])}")
    lines += [f"  warning: {text}" for text in warning_lines(report)]
    return "\n".join(lines)
