"""The package's logger, a run's warnings, and the stages of a run, which are logged as they start and timed for the
report.
"""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

log = logging.getLogger("alsh_spark")

_warnings: ContextVar[list[str] | None] = ContextVar("warnings", default=None)


def warn(text: str) -> None:
    """Say that the result may not be what the user wants. This goes into the report, and stops a `strict` run."""
    collected = _warnings.get()
    if collected is None or text not in collected:
        log.warning("warning: %s", text)
        if collected is not None:
            collected.append(text)


def notice(text: str) -> None:
    """Say something that the user should know, but that a sound run may well have to say."""
    log.warning("%s", text)


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Provide the list that `warn` adds to while the block runs. An inner block shares the list of an outer one."""
    collected = _warnings.get()
    collected = [] if collected is None else collected
    token = _warnings.set(collected)
    try:
        yield collected
    finally:
        _warnings.reset(token)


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
