"""Keeping each built node as a file on the host that built it, so that later tasks map it and move no item.

The files are only a cache. A task that finds none builds the node again from its rows, and leaves a file of its own.
"""

import os
import shutil
import time
import uuid
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from alsh_spark.spark.transport import blobs, host_files

# A lazy result can never say that it is done with its files. Those that nobody has used for this long may go.
_IDLE_SECONDS = 600
# Spark needs the disk more, so a file is written only where there is room for this many like it.
_ROOM_IN_FILES = 20


@dataclass(frozen=True)
class NodeFiles:
    """The files of one set of nodes. The methods are called in tasks."""

    paths: tuple[str, ...] = ()
    """Where each node was first written. Another executor of the same host finds it there."""
    name: str = field(default_factory=lambda: uuid.uuid4().hex)

    def find(self, number: int) -> Path | None:
        """Return a node's file if this host has one, and mark it as used."""
        for path in (*map(Path, self.paths[number : number + 1]), self._own_path(number)):
            with suppress(OSError):
                os.utime(path)
                return path
        return None

    def load(self, number: int) -> Any:
        """Return what was kept of a node, as read-only views of its file, or None if this host has no such file."""
        path = self.find(number)
        return None if path is None else blobs.from_bytes(host_files.mapped(path, is_read_whole=True))

    def keep(self, number: int, value: Any) -> str:
        """Write a node's file, and return its path. With little room on the disk, the node is just not kept."""
        path = self._own_path(number)
        for other in path.parent.glob("*.node"):
            with suppress(OSError):
                if not other.name.startswith(self.name) and other.stat().st_mtime < time.time() - _IDLE_SECONDS:
                    other.unlink()
        unfinished = path.with_name(f"{uuid.uuid4().hex}.node")
        blob = blobs.Blob(value)
        try:
            if shutil.disk_usage(path.parent).free > _ROOM_IN_FILES * blob.size:
                host_files.write(unfinished, blob.views)
                unfinished.rename(path)
        except OSError:
            unfinished.unlink(missing_ok=True)
        return str(path)

    def remove(self) -> None:
        """Delete those of the files that are on this host."""
        for path in (*map(Path, self.paths), *host_files.own_folder().glob(f"{self.name}-*.node")):
            with suppress(OSError):
                path.unlink()

    def _own_path(self, number: int) -> Path:
        return host_files.own_folder() / f"{self.name}-{number}.node"
