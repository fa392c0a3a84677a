"""The package's logger, and the stages of a run, which are logged as they start and timed for the report."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

from alsh_spark.masking import masked

log = logging.getLogger("alsh_spark")


def _mask(record: logging.LogRecord) -> bool:
    record.msg, record.args = "%s", (masked(record.getMessage()),)
    return True


log.addFilter(_mask)


def notice(text: str) -> None:
    """Say something that the user should know, but that a sound run may well have to say."""
    log.warning("%s", text)


class Stages:
    """The seconds that each stage of a run took, in the order in which they began. Time one by `with stages(name):`."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self._latest = ""

    @contextmanager
    def __call__(self, name: str) -> Iterator[None]:
        if name != self._latest:
            log.info("%s ...", name)
        self._latest = name
        start = time.perf_counter()
        try:
            yield
        finally:
            self.seconds[name] = round(self.seconds.get(name, 0) + time.perf_counter() - start, 3)
