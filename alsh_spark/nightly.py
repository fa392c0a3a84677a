"""The nightly job from Python: publishing lists safely, and reading what was published."""

import os
from typing import TYPE_CHECKING, Any

from pyspark.sql import DataFrame, SparkSession

from alsh_spark.config.arguments import Location, Rows
from alsh_spark.config.jobs import IN_MEMORY, Job, RecommendJob
from alsh_spark.config.keywords import PublishKeywords
from alsh_spark.config.options import require_known
from alsh_spark.config.settings import Settings
from alsh_spark.config.signatures import JOB_OPTIONS, SETTING_OPTIONS, takes_options
from alsh_spark.engine.explain.job import explain_job
from alsh_spark.engine.nightly import check_job, publish_job, settings_of
from alsh_spark.errors import InputError
from alsh_spark.index import Index
from alsh_spark.reading.config_file import read_config
from alsh_spark.reading.in_memory import session_of
from alsh_spark.reading.sources import FRAMES
from alsh_spark.report.page import ShownReport
from alsh_spark.spark.session import active_session
from alsh_spark.storage.locations import resolve_input
from alsh_spark.storage.results import read_result
from alsh_spark.storage.runs import newest_run

if TYPE_CHECKING:
    from typing_extensions import Unpack

__all__ = ["explain", "publish", "read_latest"]


@takes_options(JOB_OPTIONS, SETTING_OPTIONS)
def publish(
    users: Rows | None = None,
    items: Rows | None = None,
    k: int | None = None,
    *,
    index: Index | Location | None = None,
    **options: "Unpack[PublishKeywords]",
) -> dict[str, Any]:
    """Do all that `alsh-spark recommend` does: search, write the lists, check them, and only then publish them.

    Every input may be a frame or a location. Every flag of the command is a keyword, such as `output_table`. With
    `lists` in place of the vectors, nothing is searched, and those lists are published in their own order.

    Args:
        users: One row per user, with an `id` and a vector in `features`.
        items: One row per item, with an `id` and a vector in `features`.
        k: The length of each list: 10 by default, or the k that `index` was built with.
        index: An index or the folder of a saved one, in place of `items`.

    Returns:
        The run's report, as a dict that a notebook shows as a page.

    Raises:
        SettingsError: If an option is unknown, out of range, or at odds with another.
        InputError: If an input is missing, invalid, or so odd that the lists may be wrong.
        OutputError: If the output is taken or cannot be written safely.
        RecallError: If the recall is clearly below its target, or is not measured to reach `min_recall`.
        ShrinkError: If the result is far smaller than the last one, or its lists are mostly empty.
        StrictError: If `strict` is set and the run has any finding.
        UnusualError: If the run is unlike its earlier nights. After any of these, the last result is untouched.

    Example:
        >>> report = alsh_spark.publish(users, items, k=10, exclude=seen, output=folder / "lists", overwrite=True)
        >>> report["published"]
        True
    """
    job, values, in_memory = _job_of({"users": users, "items": items, "index": index, **options}, k)
    settings = settings_of(job, values)
    check_job(job, settings)
    return ShownReport(publish_job(session_of(*in_memory.values()), job, settings, in_memory))


@takes_options(JOB_OPTIONS, SETTING_OPTIONS)
def explain(
    users: Rows | None = None,
    items: Rows | None = None,
    k: int | None = None,
    *,
    user: Any,
    item: Any,
    index: Index | Location | None = None,
    config: Location | None = None,
    **options: "Unpack[PublishKeywords]",
) -> dict[str, Any]:
    """Say why a user does or does not get an item. It takes what `publish` takes, and writes nothing.

    If `output` or `output_table` holds a result, it tells what happened in that run, whose report supplies the options
    that are not given.

    Args:
        users: One row per user, with an `id` and a vector in `features`.
        items: One row per item, with an `id` and a vector in `features`.
        k: The length of each list.
        user: The user's id. For similar items, it is that of the item whose list it is.
        item: The item's id.
        index: An index or the folder of a saved one, in place of `items`.
        config: The job's TOML file. A keyword wins over its keys.

    Returns:
        The pair's `score`, the rules that it is `barred_by`, its `rank` among all that the user may get, its `place`
        in the user's list, whether that list `is_published`, the number of `lists_with_the_item` in a published or
        capped result, and a `verdict` in words. What does not apply is None.

    Raises:
        SettingsError: If an option is unknown, out of range, or at odds with another.
        InputError: If an input is invalid, or lacks the user or the item.

    Example:
        >>> alsh_spark.explain(users, items, user=1, item=10, deny=[10])["barred_by"]
        ['deny']
    """
    stored = {} if config is None else read_config(os.fspath(config), [*RecommendJob.names(), *Settings.names()])
    named = {"users": users, "items": items, "index": index}
    given: dict[str, Any] = {**{name: value for name, value in named.items() if value is not None}, **options}
    job, values, in_memory = _job_of({name: stored[name] for name in stored.keys() - Job.names()} | given, k)
    return explain_job(session_of(*in_memory.values()), job, values, in_memory, user, item)


def _job_of(given: dict[str, Any], k: int | None) -> tuple[RecommendJob, dict[str, Any], dict[str, Any]]:
    """Return the job and the settings that keywords stand for, and those of the inputs that are no locations."""
    if k is not None:
        given["k"] = k
    job_names = [option.name for option in JOB_OPTIONS]
    require_known(given, [*job_names, *Settings.names()])
    given = {name: os.fspath(value) if isinstance(value, os.PathLike) else value for name, value in given.items()}
    in_memory = {
        name: given[name] for name in (*FRAMES, "lists", "als_model") if not isinstance(given.get(name), str | None)
    }
    if isinstance(given.get("index"), Index):
        in_memory["index"] = given["index"]._built
    job = RecommendJob.of(
        {name: IN_MEMORY if name in in_memory else given[name] for name in job_names if name in given}
    )
    return job, {name: value for name, value in given.items() if name not in job_names}, in_memory


def read_latest(path: Location, spark: SparkSession | None = None) -> DataFrame:
    """Read the newest result in a folder of dated runs.

    Args:
        path: A folder that was written with `keep_runs`.
        spark: The session to use. By default it is the active one.

    Returns:
        The lists of the newest run that was published whole.

    Raises:
        InputError: If the folder has no published run.

    Example:
        >>> report = alsh_spark.publish(users, items, output=folder / "runs", keep_runs=7)
        >>> alsh_spark.read_latest(folder / "runs").columns
        ['user_id', 'recommendations']
    """
    spark = spark or active_session()
    run = newest_run(spark, resolve_input(spark, os.fspath(path)))
    if run is None:
        raise InputError(f"{os.fspath(path)} has no published run. It is written with --keep-runs.")
    return read_result(spark, run)
