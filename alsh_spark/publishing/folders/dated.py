"""Dated runs under one folder. They need no rename, and so work on every store."""

import re
from contextlib import suppress
from dataclasses import dataclass

from alsh_spark.config.run_names import POINTERS, RUN_NAME
from alsh_spark.errors import OutputError
from alsh_spark.publishing.destination import Earlier
from alsh_spark.publishing.folders.base import SPARKS_OWN, Folder
from alsh_spark.spark.progress import notice
from alsh_spark.storage.results import read_report
from alsh_spark.storage.runs import has_data, next_run_name, published_runs

_WRITTEN_BY_A_RUN = re.compile(rf"part[-=].*|users|items|_report\.json|_temporary|__magic.*|{SPARKS_OWN.pattern}")


@dataclass
class DatedRuns(Folder):
    """Each run has a folder of its own, and a pointer that is written last."""

    keep: int = 2

    def earlier(self) -> Earlier | None:
        runs = self._whole_runs()
        return self._result_at(f"{self.path}/{runs[-1]}") if runs else None

    def _require_free(self) -> None:
        for name in self._contents():
            if name != POINTERS and not RUN_NAME.fullmatch(name) and name != ".DS_Store":
                raise OutputError(
                    f"output: {self.path} holds {name!r}, which is not a dated run of alsh-spark. "
                    "With --keep-runs, name a folder that is empty or holds only such runs."
                )

    def _new_staging(self) -> str:
        names = [*self._contents(), *published_runs(self.store, self.path)]
        self._name = next_run_name(names, self._lease.run)
        self._is_published = False
        return f"{self.path}/{self._name}"

    def _make_visible(self) -> None:
        self.store.write_text(f"{self.path}/{POINTERS}/{self._name}", "")
        # If the lease has gone since the last check, so may the files. The pointer is then taken back.
        self._lease.confirm()
        self._is_published = True
        # The result is out, so a failure to prune is no failure of the run. The next one prunes.
        with suppress(OutputError):
            self._remove_all_but(self._runs_to_keep())

    def _recover(self) -> None:
        """Remove the runs that have no pointer. One that only went silent may yet write one, and stays for now."""
        silent = [name for name in self._contents() if name.rpartition("-")[2] in self._lease.silent_runs]
        self._remove_all_but({*published_runs(self.store, self.path), *silent})
        super()._recover()

    def _abandon(self) -> None:
        if not self._is_published:
            self.store.delete(f"{self.path}/{POINTERS}/{self._name}")
            super()._abandon()

    def _whole_runs(self) -> list[str]:
        return [name for name in published_runs(self.store, self.path) if has_data(self.store, f"{self.path}/{name}")]

    def _runs_to_keep(self) -> set[str]:
        """Return the newest runs, and the newest one that is not empty however old it is."""
        runs = self._whole_runs()
        not_empty = next((name for name in reversed(runs) if not self._is_empty(name)), self._name)
        return {*runs[-self.keep :], not_empty}

    def _is_empty(self, name: str) -> bool:
        """Return whether a run is one of lists, and holds no recommendation."""
        report = read_report(self.store, f"{self.path}/{name}")
        # Where the report cannot be read, the run is taken for empty, and so cannot stand in for a good one.
        return not report or (report.get("output") or {}).get("recommendations") == 0

    def _remove_all_but(self, kept: set[str]) -> None:
        pointers = set(published_runs(self.store, self.path)) - kept
        folders = set(filter(RUN_NAME.fullmatch, self._contents())) - kept
        if pointers or folders:
            self._lease.confirm()
        for name in pointers:
            self.store.delete(f"{self.path}/{POINTERS}/{name}")
        for name in folders:
            if all(map(_WRITTEN_BY_A_RUN.fullmatch, self.store.names(f"{self.path}/{name}") or [])):
                self.store.delete(f"{self.path}/{name}")
            else:
                notice(f"keeping {self.path}/{name}, since files have been added to it")
