"""Keeping a large object as one private file on each host, which all workers of the host map read-only.

On a cluster the bytes travel as many small broadcasts, which Spark spills to disk, so that no heap holds them all.
"""

import mmap
import os
import re
import time
import uuid
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

# Below 32 MB, the C library reuses the memory of one chunk for the next.
CHUNK_BYTES = 2**24

# What standalone, YARN and Kubernetes call the folder that a host has for one application, and removes with it.
_APPLICATION_FOLDER = re.compile(r"(executor|spark)-[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}|application_\d+_\d+")


@dataclass(frozen=True)
class HostFile:
    """A blob as broadcast chunks. The first worker of a host that needs them writes them to the file."""

    chunks: list[Any]
    name: str = field(default_factory=lambda: f"{uuid.uuid4().hex}.blob")


def map_file(file: HostFile) -> mmap.mmap:
    """Return a file's bytes, mapped and not read. This is called in a task."""
    import fcntl

    folder = own_folder()
    path = folder / file.name
    with open(folder / "lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not path.exists():
            _remove_all_but_the_last_used(set(folder.glob("*.blob")))
            write(folder / "unfinished", map(_taken, file.chunks))
            (folder / "unfinished").rename(path)
        now = time.time_ns()
        os.utime(path, ns=(now, now))
        return mapped(path)


def _remove_all_but_the_last_used(paths: set[Path]) -> None:
    """Free the disk. A task that has mapped a file keeps it, and one that needs it later writes it again."""
    used_at = {path: path.stat().st_mtime_ns for path in paths}
    for path in paths:
        if used_at[path] < max(used_at.values()):
            path.unlink()


def write(path: Path, chunks: Iterable[bytes | memoryview]) -> None:
    """Write a file that only its owner can read."""
    with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "wb") as file:
        file.writelines(chunks)


def mapped(path: Path, is_read_whole: bool = False) -> mmap.mmap:
    """Return a file's bytes, mapped. With `is_read_whole` the system reads them in one go, and not page by page."""
    with open(path, "rb") as file:
        flags = mmap.MAP_SHARED | getattr(mmap, "MAP_POPULATE", 0) * is_read_whole
        return mmap.mmap(file.fileno(), 0, flags, mmap.PROT_READ)


def own_folder() -> Path:
    """Return a private folder that Spark removes when the application ends."""
    scratch = Path(os.environ["SPARK_LOCAL_DIRS"].split(",")[0])
    folder = (scratch.parent if _APPLICATION_FOLDER.fullmatch(scratch.parent.name) else scratch) / "alsh-spark"
    folder.mkdir(0o700, exist_ok=True)
    return folder


def _taken(chunk: Any) -> bytes:
    """Return a broadcast's value, and make the worker forget it."""
    value = chunk.value
    with suppress(AttributeError):
        del chunk._value
    return value
