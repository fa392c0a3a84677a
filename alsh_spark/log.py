"""The package's logger, a run's warnings, and the stages of a run, which are logged as they start and timed for the
report.
"""

import logging
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from alsh_spark.config.masking import masked
from alsh_spark.config.warning_names import WarningName
from alsh_spark.errors import InputError

log = logging.getLogger("alsh_spark")


def _mask(record: logging.LogRecord) -> bool:
    record.msg, record.args = "%s", (masked(record.getMessage()),)
    return True


log.addFilter(_mask)


@dataclass
class Warnings:
    """The warnings of one run."""

    ignored_names: Collection[str] = ()
    """The names that the job has waived."""
    fatal_names: Collection[str] = ()
    """The names of the doubts at which this step stops."""
    found: list[tuple[str, str]] = field(default_factory=list)
    """The name and the text of each warning, waived or not."""

    @property
    def standing(self) -> list[tuple[str, str]]:
        """The name and the text of each warning that is not waived."""
        return [(name, text) for name, text in self.found if name not in self.ignored_names]

    def section(self) -> dict[str, Any]:
        """Return the report's entries for the warnings."""
        ignored = [{"name": name, "text": text} for name, text in self.found if name in self.ignored_names]
        return {
            "warnings": [text for _, text in self.standing],
            "warning_names": [name for name, _ in self.standing],
            "ignored_warnings": ignored,
        }


_warnings: ContextVar[Warnings | None] = ContextVar("warnings", default=None)


def warn(name: WarningName, text: str) -> None:
    """Say that the result may not be what the user wants. This goes into the report, and stops a `strict` run."""
    collected = _warnings.get() or Warnings()
    if name in collected.fatal_names:
        raise InputError(text)
    if (name, text) not in collected.found:
        collected.found.append((name, text))
        if name in collected.ignored_names:
            log.info("ignored: %s [%s]", text, name)
        else:
            log.warning("warning: %s [%s]", text, name)


def notice(text: str) -> None:
    """Say something that the user should know, but that a sound run may well have to say."""
    log.warning("%s", text)


@contextmanager
def collecting_warnings(ignored_names: Collection[str] = (), fatal_names: Collection[str] = ()) -> Iterator[Warnings]:
    """Provide what `warn` adds to while the block runs. An inner block shares that of an outer one."""
    collected = _warnings.get() or Warnings(ignored_names, fatal_names)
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
