"""How far the search has got, in users done and time left, on the console or in a notebook."""

import re
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from pyspark.sql import SparkSession

from alsh_spark.log import log
from alsh_spark.spark.capabilities import spark_context

SECONDS_BETWEEN_LINES = 10.0
_LATEST_QUERIES = 20

is_showing = threading.Event()
"""Set while a search shows its progress, so that nothing else need say that the run is alive."""


@dataclass(frozen=True)
class Workload:
    """What a search has to do."""

    users: int
    visits_per_user: float | None
    """The number of nodes that a user visits, or None where the only node makes the final lists."""
    expected_seconds: float


@contextmanager
def showing_progress(spark: SparkSession, work: Workload | None) -> Iterator[Any]:
    """Show a line every few seconds while the block runs. It provides a counter of visits for tasks, or None.

    A counter reaches the driver only when its task ends, which will do for the many tasks of several nodes. With one
    node, tasks are few and long, so Spark's own running count of the lists is read. Spark Connect tells neither.
    """
    if work is None:
        yield None
        return
    context = spark_context(spark)
    visits = context.accumulator(0) if context is not None and work.visits_per_user else None
    start, done = time.monotonic(), threading.Event()
    show = _display()

    def report() -> None:
        while not done.wait(SECONDS_BETWEEN_LINES):
            users = _lists_made(spark) if visits is None else visits.value / work.visits_per_user
            show(progress_line(users, work, time.monotonic() - start))

    thread = threading.Thread(target=report, daemon=True)
    is_showing.set()
    thread.start()
    try:
        yield visits
        if (seconds := time.monotonic() - start) > SECONDS_BETWEEN_LINES:
            done.set()
            thread.join()
            show(f"all {work.users:,} users done in {in_words(seconds)}")
    finally:
        done.set()
        is_showing.clear()


def progress_line(users_done: float | None, work: Workload, seconds: float) -> str:
    """Return the progress in words. The more users are done, the more their pace counts against the estimate."""
    share = min(0.99, (users_done or 0) / max(1, work.users))
    trust = min(1, 4 * share)
    left = trust * seconds / max(share, 1e-9) + (1 - trust) * work.expected_seconds - seconds
    count = f"searching for {work.users:,} users"
    if users_done is not None:
        count = f"{round(share * work.users):,} of {work.users:,} users done"
    return f"{count}, about {in_words(left)} left" if left > 0 else f"{count}, {in_words(seconds)} so far"


def in_words(seconds: float) -> str:
    """Return a span of time in the unit that suits it."""
    if seconds < 120:
        return f"{max(1, seconds):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def _lists_made(spark: SparkSession) -> int | None:
    """Return the rows that the last Python step of a running query has made, or None if the session does not tell."""
    # These are Spark's inner classes, and no change in them may stop a run.
    with suppress(Exception):
        store = spark._jsparkSession.sharedState().statusStore()
        latest = store.executionsList(max(0, store.executionsCount() - _LATEST_QUERIES), _LATEST_QUERIES)
        for query in reversed([own for own in _as_list(latest) if own.completionTime().isEmpty()]):
            steps = _as_list(store.planGraph(query.executionId()).allNodes())
            for step in (own for own in steps if "MapInArrow" in own.name()):
                (rows,) = (own for own in _as_list(step.metrics()) if own.name() == "number of output rows")
                # As text, since Py4J would look a small key up as an Integer, and the keys are Longs.
                values = store.executionMetrics(query.executionId()).mkString("\n")
                found = re.search(rf"(?m)^{rows.accumulatorId()} -> ([\d,]+)$", values)
                return int(found[1].replace(",", "")) if found else 0
        return 0
    return None


def _as_list(scala_sequence: Any) -> list[Any]:
    return [scala_sequence.apply(place) for place in range(scala_sequence.size())]


def _display() -> Callable[[str], None]:
    """Return what shows a line. In a notebook, where the log is mostly off, each line replaces the one before."""
    ipython = sys.modules.get("IPython")
    if ipython is None or not hasattr(ipython.get_ipython(), "kernel"):
        return lambda line: log.info("  %s", line)
    # The place is made now, since a notebook would not know to which cell another thread's output belongs.
    place = ipython.display.display({"text/plain": ""}, raw=True, display_id=True)
    return lambda line: place.update({"text/plain": f"alsh-spark: {line}"}, raw=True)
