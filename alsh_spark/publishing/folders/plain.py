"""A result as plain files at a fixed path. How it gets there depends on what the store can do."""

import json
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from alsh_spark.errors import OutputError
from alsh_spark.log import notice
from alsh_spark.publishing.folders.base import SPARKS_OWN, Folder
from alsh_spark.report.summary import PRODUCT
from alsh_spark.storage.results import REPORT, read_report

SAFE_OUTPUTS = (
    "For a result that is replaced each night, pass --keep-runs N with an empty folder, or write Delta or Iceberg."
)

# A reader that opened the earlier folder just before the exchange must not list it while it is half deleted.
_SECONDS_TO_LIST = 0.1
_MOVING = "moving"
_MOVES_AT_ONCE = 16


class SwappedFolder(Folder):
    """For stores with atomic renames. On a disk, the new result and the earlier one change places in one step.

    HDFS has no such step. There the earlier result is renamed into the work folder, and the new one into its place. A
    run that dies between the two leaves the earlier result whole, and the next run puts it back.
    """

    def _work_folder(self) -> str:
        return self._folder_beside()

    def _require_free(self) -> None:
        names = self._contents()
        if not names:
            return
        if not self.overwrite:
            raise OutputError(f"output: {self.path} already exists. Pass --overwrite to replace a result.")
        report = read_report(self.store, self.path)
        ours = {REPORT, *report.get("files", [])} if report.get("product") == PRODUCT else set()
        foreign = sorted(name for name in names if name not in ours and not SPARKS_OWN.fullmatch(name))
        if foreign or not ours:
            raise OutputError(
                f"output: {self.path} holds {(foreign or names)[0]!r}, which is not part of an alsh-spark "
                "result, so it will not be replaced. Move it away, or write somewhere else."
            )

    def _require_usable(self) -> None:
        super()._require_usable()
        if not (self.store.can_exchange and self._contents()):
            return
        with self._probe() as probe:
            for name in "ab":
                self.store.write_text(f"{probe}/{name}/probe", "")
            try:
                self.store.exchange(f"{probe}/a", f"{probe}/b")
            except OSError as error:
                raise OutputError(
                    f"output: {self.path} cannot be replaced safely, since its file system cannot exchange two folders "
                    f"in one step ({error.strerror}). {SAFE_OUTPUTS}"
                ) from None

    def _make_visible(self) -> None:
        self._require_free()
        previous = f"{self.work}/previous-{self._lease.run}"
        try:
            if self.store.can_exchange and self._contents():
                self.store.exchange(self.staging, self.path)
                previous = self.staging
                time.sleep(_SECONDS_TO_LIST)
            else:
                if self.store.names(self.path) is not None:
                    self.store.rename(self.path, previous)
                self.store.rename(self.staging, self.path)
        except OSError:
            self._lease.confirm()
            raise
        self._discard(previous)

    def _recover(self) -> None:
        if moved := [name for name in self._entries.others() if name.startswith("previous")]:
            self._lease.confirm()
        for name in moved:
            self._put_back(f"{self.work}/{name}")
        super()._recover()

    def _abandon(self) -> None:
        previous = f"{self.work}/previous-{self._lease.run}"
        self._put_back(previous)
        self._discard(previous)
        super()._abandon()

    def _put_back(self, previous: str) -> None:
        """Return a result that was moved aside to its place, unless another has come there."""
        if self.store.names(previous) is not None and not self.store.names(self.path):
            notice(f"putting back the result that an interrupted run had moved from {self.path}")
            self.store.prune(self.path)
            self.store.rename(previous, self.path)


class FilledFolder(Folder):
    """For stores without atomic renames, where only a new or empty folder can be written. The report comes last.

    If the store can rename at all, the files are checked in the work folder and then moved one by one. Their names are
    noted first, so that the next run can remove just those if this one dies. Otherwise they are written in place.
    """

    def _require_free(self) -> None:
        if not self._contents():
            return
        why = "cannot be replaced safely, since renames there are not atomic" if self.overwrite else "already exists"
        raise OutputError(f"output: {self.path} {why}. {SAFE_OUTPUTS}")

    def _new_staging(self) -> str:
        return super()._new_staging() if self.store.can_rename else self.path

    def _make_visible(self) -> None:
        if self.staging == self.path:
            return
        self._require_free()
        names = self.store.names(self.staging) or []
        last = [name for name in ("_SUCCESS", REPORT) if name in names]
        note = f"{self.work}/{_MOVING}-{self._lease.run}"
        self.store.write_text(note, json.dumps(names))

        def move(name: str) -> None:
            self.store.rename(f"{self.staging}/{name}", f"{self.path}/{name}")

        try:
            with ThreadPoolExecutor(_MOVES_AT_ONCE) as pool:
                list(pool.map(move, [name for name in names if name not in last]))
            for name in last:
                move(name)
        except OSError:
            self._lease.confirm()
            raise
        self.store.delete(note)
        self.store.delete(self.staging)

    def _recover(self) -> None:
        contents = set(self._contents())
        notes = [name for name in self._entries.others() if name.startswith(_MOVING)]
        if notes and REPORT not in contents:
            self._lease.confirm()
            for note in notes:
                # A note that is cut short was still being written, so nothing had moved.
                with suppress(ValueError):
                    for name in contents.intersection(json.loads(self.store.read_text(f"{self.work}/{note}"))):
                        self.store.delete(f"{self.path}/{name}")
        super()._recover()

    def _abandon(self) -> None:
        # A store that cannot rename could only clear the whole folder, with any hidden files that it does not see.
        if self.staging != self.path:
            super()._abandon()
            self._recover()
