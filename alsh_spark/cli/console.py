"""What a run shows while it works. Progress goes to standard error, results to standard output."""

import logging
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from alsh_spark.progress import log

_SECONDS_BETWEEN_BEATS = 15


@contextmanager
def logging_to_console() -> Iterator[None]:
    """Show the package's log, with the time of day."""
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(logging.Formatter("%(asctime)s  %(message)s", "%H:%M:%S"))
    level, propagate = log.level, log.propagate
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        log.propagate = propagate


@contextmanager
def heartbeat(context: Any) -> Iterator[None]:
    """Say now and then how far Spark has got. `context` is a SparkContext, or None on Connect."""
    done, start = threading.Event(), time.monotonic()

    def beat() -> None:
        while not done.wait(_SECONDS_BETWEEN_BEATS):
            tasks = ""
            # Progress is a courtesy: a stage that ends while it is being asked about must not stop the run.
            with suppress(Exception):
                tracker = context.statusTracker()
                stage = tracker.getStageInfo(max(tracker.getActiveStageIds()))
                tasks = f", {stage.numCompletedTasks} of {stage.numTasks} tasks of this stage done"
            log.info("  %d s so far%s", time.monotonic() - start, tasks)

    threading.Thread(target=beat, daemon=True).start()
    try:
        yield
    finally:
        done.set()
