"""Dated runs under one folder. They need no rename, and so work on every store."""

import json
import re
from contextlib import suppress
from dataclasses import dataclass
from typing import ClassVar

from alsh_spark.config.run_names import HIDDEN, POINTERS, RUN_NAME
from alsh_spark.errors import OutputError
from alsh_spark.log import notice
from alsh_spark.publishing.folders.base import MARKS, SPARKS_OWN, Folder
from alsh_spark.report_keys import Report
from alsh_spark.storage.results import REPORT, read_report
from alsh_spark.storage.runs import has_data, hidden_runs, next_run_name, published_runs

_WRITTEN_BY_A_RUN = re.compile(
    rf"part[-=].*|users|items|{MARKS}|_report\.json|_temporary|__magic.*|{SPARKS_OWN.pattern}"
)


@dataclass
class DatedRuns(Folder):
    """Each run has a folder of its own, and a pointer that is written last.

    A run that is kept out of sight has a mark in place of the pointer. Whenever one becomes the other, the new entry is
    written before the old one is removed, so a kill never leaves a run with neither.
    """

    keeps_stopped_runs: ClassVar[bool] = True
    keep: int = 2

    def keep_hidden(self, report: Report) -> None:
        self._add_report(report)
        self._mark(HIDDEN, self._name)
        self._is_kept = True
        notice(f"the run is kept out of sight as {self._name}. `alsh-spark promote` would publish it.")
        with suppress(OutputError):
            hidden = hidden_runs(self.store, self.path)[-self.keep :]
            self._remove_all_but({*published_runs(self.store, self.path), *hidden})

    def roll_back(self, to: str | None) -> str:
        """Hide the published runs after this one, which by default is the last but one, and return its name."""
        runs = self._whole_runs()
        if to is not None and to not in runs:
            raise OutputError(f"output: {self.path} has no published run {to}. `alsh-spark runs` lists them.")
        if to is None and len(runs) < 2:
            raise OutputError(f"output: {self.path} has no earlier published run to go back to.")
        to = to or runs[-2]
        # The newest goes last, so that readers never see one in between.
        for name in runs[runs.index(to) + 1 :]:
            self._lease.confirm()
            self._mark(HIDDEN, name)
            self.store.delete(f"{self.path}/{POINTERS}/{name}")
        return to

    def promote(self, name: str | None) -> str:
        """Publish a hidden run, which by default is the newest, and return its name."""
        current = max(self._whole_runs(), default="")
        if name == current:
            return current
        whole = (own for own in hidden_runs(self.store, self.path) if has_data(self.store, f"{self.path}/{own}"))
        newer = [own for own in whole if own > current and name in (None, own)]
        if not newer:
            raise OutputError(
                f"output: {self.path} has no hidden run{f' {name}' if name else ''} that is newer than the one that "
                "readers see. `alsh-spark runs` lists them, and `alsh-spark rollback` goes back."
            )
        self._lease.confirm()
        self._report_as_published(f"{self.path}/{newer[-1]}")
        self._mark(POINTERS, newer[-1])
        self.store.delete(f"{self.path}/{HIDDEN}/{newer[-1]}")
        return newer[-1]

    def _report_as_published(self, folder: str) -> None:
        report = read_report(self.store, folder)
        if reason := report.pop("stopped_because", None):
            report |= {"published": True, "promoted_despite": reason}
            self.store.replace_text(f"{folder}/{REPORT}", json.dumps(report, indent=2) + "\n")

    def _mark(self, folder: str, name: str) -> None:
        self.store.write_text(f"{self.path}/{folder}/{name}", "")
        # If the lease has gone since the last check, so may the run's files.
        self._lease.confirm()

    def _require_free(self) -> None:
        for name in self._contents():
            if name not in (POINTERS, HIDDEN, ".DS_Store") and not RUN_NAME.fullmatch(name):
                raise OutputError(
                    f"output: {self.path} holds {name!r}, which is not a dated run of alsh-spark. "
                    "With --keep-runs, name a folder that is empty or holds only such runs."
                )

    def _new_staging(self) -> str:
        names = [*self._contents(), *published_runs(self.store, self.path)]
        self._name = next_run_name(names, self._lease.run)
        self._is_kept = False
        return f"{self.path}/{self._name}"

    def _make_visible(self) -> None:
        self._mark(POINTERS, self._name)
        self._is_kept = True
        # The result is out, so a failure to prune is no failure of the run. The next one prunes.
        with suppress(OutputError):
            self._remove_all_but(self._runs_to_keep())

    def _recover(self) -> None:
        """Remove the runs with no pointer and no mark. One that only went silent may yet write one, and stays."""
        silent = [name for name in self._contents() if name.rpartition("-")[2] in self._lease.silent_runs]
        self._remove_all_but({*published_runs(self.store, self.path), *hidden_runs(self.store, self.path), *silent})
        super()._recover()

    def _abandon(self) -> None:
        if not self._is_kept:
            for folder in (POINTERS, HIDDEN):
                self.store.delete(f"{self.path}/{folder}/{self._name}")
            super()._abandon()

    def _current(self) -> str | None:
        runs = self._whole_runs()
        return f"{self.path}/{runs[-1]}" if runs else None

    def _whole_runs(self) -> list[str]:
        return [name for name in published_runs(self.store, self.path) if has_data(self.store, f"{self.path}/{name}")]

    def _runs_to_keep(self) -> set[str]:
        """Return the newest runs, the hidden ones among them, and the newest that is not empty however old it is."""
        runs = self._whole_runs()
        not_empty = next((name for name in reversed(runs) if not self._is_empty(name)), self._name)
        hidden = [name for name in hidden_runs(self.store, self.path) if name > runs[-self.keep :][0]]
        return {*runs[-self.keep :], *hidden[-self.keep :], not_empty}

    def _is_empty(self, name: str) -> bool:
        """Return whether a run is one of lists, and holds no recommendation."""
        report = read_report(self.store, f"{self.path}/{name}")
        # Where the report cannot be read, the run is taken for empty, and so cannot stand in for a good one.
        return not report or (report.get("output") or {}).get("recommendations") == 0

    def _remove_all_but(self, kept: set[str]) -> None:
        listed = [(own, name) for own in (HIDDEN, POINTERS) for name in self.store.names(f"{self.path}/{own}") or []]
        entries = [f"{own}/{name}" for own, name in listed if RUN_NAME.fullmatch(name) and name not in kept]
        folders = set(filter(RUN_NAME.fullmatch, self._contents())) - kept
        if entries or folders:
            self._lease.confirm()
        for entry in entries:
            self.store.delete(f"{self.path}/{entry}")
        for name in folders - self._needed_by(kept, folders):
            if all(map(_WRITTEN_BY_A_RUN.fullmatch, self.store.names(f"{self.path}/{name}") or [])):
                self.store.delete(f"{self.path}/{name}")
            else:
                notice(f"keeping {self.path}/{name}, since files have been added to it")

    def _needed_by(self, kept: set[str], others: set[str]) -> set[str]:
        """Return those of the `others` that hold a part of a kept index. They stay, though with no pointer."""
        indexes = {name for name in others if self._has_part(name, "manifest")}
        updates = [name for name in kept if indexes and self._has_part(name, "changes")]
        # A run whose report cannot be read may need any of them.
        return {
            run for name in updates for run in read_report(self.store, f"{self.path}/{name}").get("stands_on", indexes)
        }

    def _has_part(self, name: str, part: str) -> bool:
        return f"part={part}" in (self.store.names(f"{self.path}/{name}") or [])
