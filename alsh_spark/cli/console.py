"""Showing a run's progress on the console. Progress goes to standard error, and results to standard output."""

import logging
import sys
from collections.abc import Collection, Iterator
from contextlib import contextmanager

from alsh_spark.config.advice import fitted
from alsh_spark.log import log


@contextmanager
def logging_to_console(options: Collection[str]) -> Iterator[None]:
    """Show the package's log, with the time of day, while a command with these options runs."""

    def fit_advice(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.WARNING:
            record.args = tuple(fitted(text, options) if isinstance(text, str) else text for text in record.args or ())
        return True

    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(logging.Formatter("%(asctime)s  %(message)s", "%H:%M:%S"))
    handler.addFilter(fit_advice)
    level = log.level
    propagate = log.propagate
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        log.propagate = propagate
