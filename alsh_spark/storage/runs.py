"""Naming and finding the runs in a folder of dated runs, which both publishing and reading need.

Each run has a folder such as `2026-12-01T030000Z-5f1c09ab`. It is published by adding an empty *pointer* of the same
name to `published/`, which is a single step on every store.
"""

from datetime import datetime, timedelta, timezone

from pyspark.sql import SparkSession

from alsh_spark.config.run_names import HIDDEN, POINTERS, RUN_NAME
from alsh_spark.storage.locations import store_for_reading
from alsh_spark.storage.stores import Store

_TIME = "%Y-%m-%dT%H%M%SZ"


def published_runs(store: Store, root: str) -> list[str]:
    """Return the names of the published runs under a folder, the newest last."""
    return sorted(name for name in store.names(f"{root}/{POINTERS}") or [] if RUN_NAME.fullmatch(name))


def hidden_runs(store: Store, root: str) -> list[str]:
    """Return the names of the runs that are kept out of sight, the newest last. A pointer wins over such a mark."""
    marked = set(filter(RUN_NAME.fullmatch, store.names(f"{root}/{HIDDEN}") or []))
    return sorted(marked - set(published_runs(store, root)))


def next_run_name(names: list[str], run_id: str) -> str:
    """Return a name that sorts after those of all runs among `names`, even if this machine's clock is behind."""
    now = datetime.now(timezone.utc).replace(tzinfo=None)
    starts = (datetime.strptime(name.rpartition("-")[0], _TIME) for name in names if RUN_NAME.fullmatch(name))
    start = max([now, *(earlier + timedelta(seconds=1) for earlier in starts)])
    return f"{start.strftime(_TIME)}-{run_id}"


def newest_run(spark: SparkSession, root: str) -> str | None:
    """Return the folder of the newest published run, or None if `root` has none.

    A run that has lost its lease may write a pointer after its files have been cleared away. That one is passed over.
    """
    store = store_for_reading(spark, root)
    folders = (f"{root}/{name}" for name in reversed(published_runs(store, root)))
    return next((folder for folder in folders if has_data(store, folder)), None)


def has_data(store: Store, folder: str) -> bool:
    """Return whether a run's folder holds more than its report and hidden files."""
    return any(not name.startswith(("_", ".")) for name in store.names(folder) or [])
