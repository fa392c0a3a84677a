"""A run's report as one HTML page that needs no other file."""

import base64
import io
import math
import textwrap
from html import escape
from itertools import zip_longest
from typing import Any, cast

from alsh_spark.config.settings import Settings
from alsh_spark.history.nights import FIGURES, figure_named
from alsh_spark.history.unusual import history_lines
from alsh_spark.reading.readings import reading_lines
from alsh_spark.report.plotting import can_plot, new_figure
from alsh_spark.report.summary import estimate_lines, item_label, recall_label, recall_lines, warning_lines
from alsh_spark.report_keys import Report

_STYLE = """
.alsh { font: 15px/1.5 system-ui, sans-serif; color: #1c2330; background: #fff }
.alsh { max-width: 62rem; margin: auto; padding: 1rem }
.alsh h1 { font-size: 1.5rem; margin-bottom: 0 } .alsh h2 { font-size: 1.05rem; margin: 1.5rem 0 .4rem }
.alsh .tiles, .alsh .sections { display: flex; flex-wrap: wrap; gap: 1rem 2rem }
.alsh .sections > div { flex: 1 1 17rem }
.alsh .tiles div { flex: 1 1 7rem; background: #f1f4f8; border-radius: 6px; padding: .7rem 1rem }
.alsh .tiles b { display: block; font-size: 1.5rem } .alsh .failed { color: #b3261e }
.alsh img { width: 100%; margin-top: 1rem } .alsh table { border-collapse: collapse; width: 100% }
.alsh td { border-top: 1px solid #dde2ea; padding: .2rem .3rem; vertical-align: top; text-align: left }
.alsh .warning { background: #fff4d6; border-left: 4px solid #d99a00; padding: .5rem .8rem }
.alsh td:last-child { text-align: right; overflow-wrap: anywhere } .alsh td.number { white-space: nowrap }
"""


class ShownReport(dict[str, Any]):
    """A run's report, which a notebook shows as a page."""

    def _repr_html_(self) -> str:
        return _body(cast(Report, self))


def render(report: Report) -> str:
    """Return the whole page."""
    return f"""<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>alsh-spark report</title>
{_body(report)}
</html>
"""


def _body(report: Report) -> str:
    """Return the page's content. Every value is escaped, since ids and column names are the user's own text."""
    recall = report["recall"] or {}
    output = report.get("output") or {}
    tiles = {
        "lists": f"{report['input']['queries']:,}",
        recall_label(report): f"{recall['mean']:.4f}" if recall else "none",
        "of pairs scored": _share(report["share_of_pairs_scored"], 2),
        "of the catalogue recommended": _share(output.get("catalogue_coverage"), 1),
        "seconds": f"{sum(report['seconds'].values()):.1f}",
    }
    ignored = [*report.get("ignored_warnings", ()), *report.get("history", {}).get("ignored", ())]
    defaults, plan, kernel = Settings().as_dict(), report["plan"], report["kernel"]
    sections = {
        "Input": report["input"],
        "Read as": dict(line.split(" read as ", 1) for line in reading_lines(report.get("readings", {}))),
        "Output": output,
        "Since the last result": _changes(report.get("change") or {}),
        "Plan": plan and kernel and plan | {"kernel": ", ".join(kernel["executors"])},
        "Recall by segment": {
            f"{segment['name']} ({segment['users']:,} users)": segment["mean"] for segment in recall.get("segments", [])
        },
        "Worst audited users (recall)": {user["id"]: user["recall"] for user in recall.get("worst_users", [])},
        "Heaviest audited users": recall.get("heaviest_users"),
        "To undo": report.get("restore"),
        "Ignored warnings": {one["name"]: one["text"] for one in ignored},
        "Set aside (rows)": {
            f"{fault['input']}: {fault['problem']}, such as {fault['examples']}": fault["rows"]
            for fault in report["skipped"]
        },
        "Versions": report["versions"],
        "Settings that differ from the defaults": {
            name: value for name, value in report["settings"].items() if value != defaults.get(name)
        },
    }
    return f"""<style>{_STYLE}</style><div class="alsh">
{_heading(report)}<p>alsh-spark, {escape(report["created"])}: {escape("; ".join(recall_lines(report)))}.</p>
{"".join(f'<p class="warning"><b>Finding:</b> {escape(text)}</p>' for text in warning_lines(report))}
{_remarks(report)}
<div class="tiles">{"".join(f"<div><b>{value}</b>{name}</div>" for name, value in tiles.items())}</div>
<div class="sections">{_showcase(report.get("showcase") or {})}</div>
{_plots(report) if can_plot() else _table("Seconds", report["seconds"])}
{_history(report["history"]) if can_plot() and report.get("history") else ""}
<div class="sections">{"".join(_table(title, values) for title, values in sections.items() if values)}</div>
</div>"""


def _share(value: float | None, digits: int) -> str:
    return "none" if value is None else f"{value:.{digits}%}"


def _heading(report: Report) -> str:
    if reason := report.get("stopped_because"):
        return f'<h1 class="failed">Not published</h1><p class="failed">{escape(reason)}</p>'
    if report.get("job", {}).get("dry_run"):
        return "<h1>A dry run: nothing was written</h1>"
    return "<h1>Published</h1>" if report.get("published") else "<h1>Recommendations</h1>"


def _remarks(report: Report) -> str:
    """Return what is unusual, and what a dry run expects."""
    lines = [*(history_lines(report["history"]) if report.get("history") else []), *estimate_lines(report)]
    if reason := report.get("would_stop_because"):
        lines.append(f"a gate would stop it: {reason}")
    kinds = (' class="warning"' if line.startswith(("unusual", "a gate")) else "" for line in lines)
    return "".join(
        f"<p{kind}>{escape(line[0].upper() + line[1:])}</p>" for kind, line in zip(kinds, lines, strict=True)
    )


def _showcase(showcase: dict[str, Any]) -> str:
    tables = [
        _table(f"The list for id {owner}", {item_label(item): float(item["score"] or "nan") for item in items})
        for owner, items in showcase.get("lists", {}).items()
    ]
    if most := showcase.get("most_recommended"):
        tables.append(_table("Most recommended (lists)", {item_label(row["item"]): row["lists"] for row in most}))
    return "".join(tables)


def _changes(change: dict[str, Any]) -> dict[str, str]:
    rows = {}
    for name, figure in change.items():
        if name != "lists" and None not in figure.values():
            form = ".1%" if name == "coverage" else ","
            rows[name.replace("_", " ")] = f"from {figure['before']:{form}} to {figure['now']:{form}}"
    if (replaced := (change.get("lists") or {}).get("share_replaced")) is not None:
        rows["items replaced in sampled lists"] = f"{replaced:.1%}"
    return rows


def _table(title: str, values: dict[Any, Any]) -> str:
    def cell(value: Any) -> str:
        if type(value) in (int, float):
            form = "," if type(value) is int else ".6g"
            return f'<td class="number">{value:{form}}</td>'
        return f"<td>{escape(str(value))}</td>"

    rows = "".join(f"<tr><td>{escape(str(name))}</td>{cell(value)}</tr>" for name, value in values.items())
    return f"<div><h2>{escape(title)}</h2><table>{rows}</table></div>"


def _plots(report: Report) -> str:
    figure, ((by_recall, by_stage),) = new_figure(1, 2, 10, 3)
    counts = (report["recall"] or {}).get("users_by_tenth", [0] * 11)
    bars = by_recall.bar([f"{tenth / 10:g}" for tenth in range(11)], counts)
    by_recall.bar_label(bars, [str(count or "") for count in counts])
    by_recall.set(title="Audited users by recall", xlabel="recall, rounded down", ylabel="users")
    by_recall.margins(y=0.12)
    by_stage.bar_label(by_stage.barh(list(report["seconds"]), list(report["seconds"].values())), fmt=" %.1f")
    by_stage.set(title="Time per stage", xlabel="seconds")
    by_stage.margins(x=0.12)
    by_stage.invert_yaxis()
    return _image(figure, "Audited users by recall, and seconds per stage")


def _history(history: dict[str, Any]) -> str:
    """Plot each figure of the runs so far. Tonight's is the last point, and is red where it is unusual."""
    nights = [night["figures"] for night in history["nights"]]
    unusual = {one["about"] for one in history["unusual"]}
    names = [name for name in nights[-1] if name in FIGURES or name in unusual or name.endswith(".pairs")]
    if len(nights) < 2 or not names:
        return ""
    rows = -(-len(names) // 3)
    figure, grid = new_figure(rows, 3, 10, 1.9 * rows)
    for axes, name in zip_longest(grid.ravel(), names):
        if name is None:
            axes.set_visible(False)
            continue
        values = [night.get(name, math.nan) for night in nights]
        axes.plot(range(1 - len(nights), 1), values, marker=".")
        axes.plot([0], values[-1:], marker="o", color="#b3261e" if name in unusual else "C0")
        axes.set_title(textwrap.fill(figure_named(name).label, 44), fontsize=9)
        axes.locator_params(axis="x", integer=True)
    figure.supxlabel("runs before this one", fontsize=9)
    return f"<h2>History</h2>{_image(figure, 'The figures of this run and of the runs before it')}"


def _image(figure: Any, description: str) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="svg")
    source = "data:image/svg+xml;base64," + base64.b64encode(picture.getvalue()).decode()
    return f'<img alt="{description}" src="{source}">'
