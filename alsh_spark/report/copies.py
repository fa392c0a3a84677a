"""The report's local copies: one as JSON, and one as a page."""

import json
import re
from pathlib import Path

from alsh_spark.log import log
from alsh_spark.report import page
from alsh_spark.report_keys import Report

_START_OF_A_REPORT = re.compile(rb'\{\s*"product": "alsh-spark"|<!doctype html>.*<title>alsh-spark report<', re.DOTALL)


def is_replaceable(path: str) -> bool:
    """Return whether nothing would be lost by writing a copy here: there is no file, an empty one, or a report."""
    if not Path(path).is_file():
        return True
    with open(path, "rb") as file:
        start = file.read(1000)
    return not start or bool(_START_OF_A_REPORT.match(start))


def write_copies(report: Report, json_path: str | None, page_path: str | None) -> None:
    """Write the copies that have a path. The run's outcome is settled by now, so one that fails cannot change it."""
    for path, render in ((json_path, _as_json), (page_path, page.render)):
        try:
            if path:
                Path(path).write_text(render(report), encoding="utf-8")
        except OSError as error:
            log.warning("note: report: %s could not be written: %s. [report-not-written]", path, error.strerror)


def _as_json(report: Report) -> str:
    return json.dumps(report, indent=2) + "\n"
