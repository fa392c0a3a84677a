"""One writer at a time, on stores that have no locks and no atomic create.

A run posts an entry of its own and then lists all entries, so of two runs at least one sees the other.
While it lives it keeps changing its entry. Nothing here compares the clocks of two machines.

A run can be paused at any moment, even just after it has confirmed its lease, and wake after another has taken over.
So a run deletes only what is its own, or what it had listed *before* a successful `confirm`. A successor creates
nothing until it has removed this run's entry, so nothing in such a list can be the successor's.
"""

import os
import random
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

from alsh_spark.errors import OutputError
from alsh_spark.log import log
from alsh_spark.spark.failures import error_summary
from alsh_spark.storage.stores import Store

SECONDS_BETWEEN_RENEWALS = 10.0
SECONDS_UNTIL_DEAD = 120.0

_PREFIX = "lease-"
_TRIES = 8
_held_here: set[str] = set()


class Entries(Protocol):
    """The place where the runs that want one output post their entries."""

    def runs(self) -> list[str]:
        """Return the ids of the runs that have an entry."""

    def read(self, run: str) -> str:
        """Return the text of a run's entry."""

    def write(self, run: str, text: str) -> None:
        """Post or change an entry."""

    def remove(self, run: str) -> None:
        """Take an entry away."""


@dataclass(frozen=True)
class FileEntries:
    """Entries as files in a work folder."""

    store: Store
    folder: str

    def runs(self) -> list[str]:
        names = [name for name in self.store.names(self.folder) or [] if name.startswith(_PREFIX)]
        if self.store.can_rename:
            # A run over Spark Connect cannot remove a folder, and leaves its entry as an empty one.
            names = [name for name in names if self.store.names(f"{self.folder}/{name}") != []]
        return [name.removeprefix(_PREFIX) for name in names]

    def read(self, run: str) -> str:
        return self.store.read_text(f"{self.folder}/{_PREFIX}{run}")

    def write(self, run: str, text: str) -> None:
        self.store.write_text(f"{self.folder}/{_PREFIX}{run}", text)

    def remove(self, run: str) -> None:
        self.store.delete(f"{self.folder}/{_PREFIX}{run}")
        self.store.prune(self.folder)

    def others(self) -> list[str]:
        """Return the names of all else that the work folder holds."""
        return [name for name in self.store.names(self.folder) or [] if _PREFIX not in name]


@dataclass(frozen=True)
class Lease:
    """The sole right to write an output, and to clear what dead runs left of it."""

    entries: Entries
    output: str
    run: str
    dead_runs: list[str] = field(default_factory=list)
    """The runs that this one has taken over from."""
    silent_runs: list[str] = field(default_factory=list)
    """Those of them that had only gone silent, and so may yet wake."""

    @classmethod
    @contextmanager
    def take(cls, entries: Entries, output: str) -> Iterator["Lease"]:
        """Hold the lease for the length of a block. Raise if a live run has it, and wait for one that may be dead."""
        lease = cls(entries, output, uuid.uuid4().hex[:8])
        done = threading.Event()
        renewing = threading.Thread(target=lease._renew, args=(done,), daemon=True)
        _held_here.add(lease.run)
        try:
            lease._acquire()
            renewing.start()
            yield lease
        finally:
            done.set()
            _held_here.discard(lease.run)
            if renewing.is_alive():
                renewing.join()
            # An entry that stays is a dead run's to the next one.
            with suppress(Exception):
                entries.remove(lease.run)

    def is_held(self) -> bool:
        """Return whether this run has the only entry.

        Another entry beside its own is either from a run that is about to back off, which is waited for, or from one
        that took over just as this run renewed.
        """
        for _ in range(_TRIES):
            runs = self.entries.runs()
            if self.run not in runs or len(runs) == 1:
                return self.run in runs
            time.sleep(SECONDS_BETWEEN_RENEWALS / 10)
        return False

    def confirm(self) -> None:
        """Raise `OutputError` unless the lease still holds. This comes before each step that others can see."""
        if not self.is_held():
            raise OutputError(
                f"output: another run took over {self.output}, since this one showed no sign of life for "
                f"{SECONDS_UNTIL_DEAD:.0f} s. Nothing was published by this run."
            )

    def _acquire(self) -> None:
        for attempt in range(_TRIES):
            for other in self.entries.runs():
                # A write that failed half-way, as on a full disk, may have left this run's own entry.
                if other != self.run:
                    self._outlast(other)
            try:
                self.entries.write(self.run, f"{_process()} 0")
            except Exception as error:
                # A run that is leaving may have removed the work folder just then.
                if attempt:
                    raise OutputError(f"output: {self.output} cannot be written: {error_summary(error)}") from error
                continue
            if self.entries.runs() == [self.run]:
                return
            self.entries.remove(self.run)
            time.sleep(random.SystemRandom().uniform(0, 1 + attempt))
        raise self._busy()

    def _outlast(self, other: str) -> None:
        """Return once the other run has left or is dead, and raise if it lives."""
        first = self._entry(other)
        start = time.monotonic()
        if other in _held_here:
            raise self._busy()
        if not _has_ended(first):
            log.info("waiting up to %.0f s to see if the run that holds %s lives", SECONDS_UNTIL_DEAD, self.output)
        while not _has_ended(first) and time.monotonic() - start < SECONDS_UNTIL_DEAD:
            time.sleep(SECONDS_BETWEEN_RENEWALS / 10)
            if other not in self.entries.runs():
                return
            if (now := self._entry(other)) and now != first:
                if first:
                    raise self._busy()
                first = now
        self.dead_runs.append(other)
        if not _has_ended(first):
            self.silent_runs.append(other)
        self.entries.remove(other)

    def _entry(self, run: str) -> str:
        """Return a run's entry, which is empty while it is being written or removed."""
        try:
            return self.entries.read(run)
        except Exception:
            return ""

    def _renew(self, done: threading.Event) -> None:
        renewals = 0
        while not done.wait(SECONDS_BETWEEN_RENEWALS):
            renewals += 1
            with suppress(Exception):
                if self.run not in self.entries.runs():
                    return
                self.entries.write(self.run, f"{_process()} {renewals}")
                # If this run was paused just before that write, it has brought back an entry that was taken away.
                if renewals > 1 and self.entries.runs() != [self.run]:
                    self.entries.remove(self.run)
                    return

    def _busy(self) -> OutputError:
        return OutputError(f"output: another run is writing {self.output}. Try again when it has ended.")


def _process() -> str:
    """Return this process's id, after what identifies this boot of this machine and its namespace, where Linux
    tells.
    """
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot}/{os.stat('/proc/self/ns/pid').st_ino} {os.getpid()}"
    except OSError:
        return f"unknown {os.getpid()}"


def _has_ended(entry: str) -> bool:
    """Return whether an entry is from a run on this machine that is certainly over, which saves the wait."""
    (machine, own) = _process().split()
    words = entry.split()
    if machine == "unknown" or len(words) < 3 or words[0] != machine or not words[1].isdigit():
        return False
    try:
        os.kill(int(words[1]), 0)
    except ProcessLookupError:
        return True
    except PermissionError:
        return False
    return words[1] == own
