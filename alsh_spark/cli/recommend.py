"""`alsh-spark recommend`: the nightly job."""

import time
from typing import Any

from alsh_spark.cli.session import session_of
from alsh_spark.config.jobs import RecommendJob
from alsh_spark.engine.nightly import check_job, publish_job, settings_of
from alsh_spark.history.unusual import history_lines
from alsh_spark.masking import masked
from alsh_spark.report.summary import change_line, estimate_lines, item_label, recall_lines, warning_lines
from alsh_spark.report_keys import Report


def command(job: RecommendJob, values: dict[str, Any]) -> None:
    """Read, search, check what was written, and only then publish it."""
    settings = settings_of(job, values)
    check_job(job, settings)
    started = time.monotonic()
    with session_of(job) as spark:
        report = publish_job(spark, job, settings)
    seconds = time.monotonic() - started
    if estimate := report.get("estimate"):
        # The command has to start and stop Spark too.
        estimate["seconds"] = seconds - report["seconds"]["some lists"] + estimate["seconds_after_the_audit"]
    print(masked(_summary(report, job, seconds)))


def _summary(report: Report, job: RecommendJob, seconds: float) -> str:
    plan, kernel = report["plan"], report["kernel"]
    lists = f"{report['input']['queries']:,} lists of up to {report['settings']['k']}"
    lines = [f"Wrote {lists} to {job.output or job.output_table} in {seconds:.1f} s."]
    if job.dry_run:
        lines = [f"This was a dry run, and nothing was written. The job would make {lists}."]
    if plan and kernel:
        kernels = " and ".join(kernel["executors"])
        method = report["settings"]["method"]
        lines.append(f"  method {method}, plan {plan['name']}, nodes {plan['nodes']}, kernel {kernels}")
    lines += [f"  {line}" for line in recall_lines(report)]
    lines += [f"  {line}" for line in (_dry_run_lines(report) if job.dry_run else _output_lines(report, job))]
    if refresh := report.get("refresh"):
        lines.append(f"  {_refresh_line(refresh)}")
    if report["skipped"]:
        lines.append(f"  {sum(fault['rows'] for fault in report['skipped']):,} invalid rows were set aside")
    if report["change"]:
        lines.append(f"  {change_line(report['change'])}")
    lines += [f"  {line}" for line in history_lines(report["history"])]
    lines += [f"  note: {text}" for text in warning_lines(report)]
    return "\n".join(lines)


def _refresh_line(refresh: dict[str, Any]) -> str:
    if refresh["is_full_run"]:
        return f"a full run and no refresh, since {refresh['reason']}"
    return (
        f"a refresh: {refresh['users_searched_in_full']:,} users were searched in full, and the other "
        f"{refresh['lists_kept']:,} met {refresh['changed_items']:,} new or changed items"
    )


def _dry_run_lines(report: Report) -> list[str]:
    lines = estimate_lines(report)
    for owner, items in report["showcase"]["lists"].items():
        lines.append(f"the list for {owner}: {'; '.join(map(item_label, items))}")
    return lines


def _output_lines(report: Report, job: RecommendJob) -> list[str]:
    output = report["output"] or {}
    appearing = f"{output['distinct_recommended']:,}"
    if report["plan"] is not None:
        appearing = f"{output['catalogue_coverage']:.1%} of {report['input']['catalogue']:,}"
    lines = [f"{appearing} items appear; {output['short_lists']:,} lists are short"]
    if fifths := report["matches"].get("max_users_per_item", {}).get("by_length_of_vector"):
        shortest, longest = (fifths[place]["share_of_best_items_kept"] for place in (0, -1))
        lines.append(
            f"the cap leaves the shortest vectors {shortest:.0%} of their best items, and the longest {longest:.0%}"
        )
    if job.direction == "similar" and report["settings"].get("min_score") is not None:
        full = report["input"]["queries"] - output["short_lists"]
        lines.append(f"{full:,} lists are full, and may leave out pairs that similar-pairs would give")
    return lines + ([f"to undo: {report['restore']['sql']}"] if report["restore"] else [])
