"""A cache of Spark's parsed Java classes, which takes several seconds off each local run of a command.

It is the JVM's own class data sharing. The first run only leaves a mark, so a container that is thrown away after one
run pays nothing. The second run has the JVM write the archive as it exits, and all later runs map it. The JVM runs
what is in the archive, so it is used only from a folder that nobody else can write to. The JVM crashes on a
damaged archive, so the file's name holds its checksum, and one that does not match is dropped.
"""

import atexit
import hashlib
import os
import re
import shutil
import subprocess
import time
import zlib
from contextlib import suppress
from pathlib import Path

import pyspark

SWITCH = "ALSH_SPARK_CLASS_CACHE"
"""The environment variable that turns the cache off, if it is 0."""

# Each of these changes the class path, and an archive serves only the class path that it was made with.
_CLASS_PATH_VARIABLES = ("SPARK_CONF_DIR", "HADOOP_CONF_DIR", "SPARK_DIST_CLASSPATH", "PYSPARK_SUBMIT_ARGS")
# The JVM would print its troubles with the archive among the command's own output.
_QUIET = "-Xlog:disable -XX:+DisplayVMOutputToStderr"
_FREE_BYTES_TO_WRITE = 2**30
_SECONDS_TO_WRITE = 120
_SECONDS_UNTIL_STALE = 30 * 24 * 3600


def java_options() -> str:
    """Return the options for the JVM that this process is about to start. They are empty if there is no cache."""
    is_off = os.environ.get(SWITCH) == "0" or any(map(os.environ.get, _CLASS_PATH_VARIABLES))
    if is_off or pyspark.SparkContext._gateway:
        return ""
    # A home that is missing or read-only just goes without.
    with suppress(OSError, RuntimeError):
        java = _java()
        if folder := _private_folder():
            return _options_for(folder / _versions(java), java)
    return ""


def drop() -> None:
    """Delete the archives, after a JVM has failed to start with one."""
    with suppress(OSError, RuntimeError):
        folder = _private_folder()
        for archive in folder.glob("*.jsa") if folder else ():
            archive.unlink()


def _options_for(stem: Path, java: Path) -> str:
    """Return the options that use or make the archive whose name starts with `stem`."""
    for archive in stem.parent.glob(f"{stem.name}*.jsa"):
        if archive == _checked_name(stem, archive):
            os.utime(archive)
            return f"-XX:SharedArchiveFile={archive} {_QUIET}"
        archive.unlink()
    mark = stem.with_suffix(".wanted")
    if not mark.exists():
        mark.touch()
        return ""
    mark.unlink()
    if shutil.disk_usage(stem.parent).free < _FREE_BYTES_TO_WRITE or not _can_write_archives(java):
        return ""
    unfinished = stem.with_suffix(f".{os.getpid()}.part")
    atexit.register(_keep, unfinished, stem)
    return f"-XX:ArchiveClassesAtExit={unfinished} {_QUIET}"


def _checked_name(stem: Path, archive: Path) -> Path:
    checksum = 0
    with archive.open("rb") as file:
        while block := file.read(2**20):
            checksum = zlib.crc32(block, checksum)
    return stem.with_suffix(f".{checksum:08x}.jsa")


def _can_write_archives(java: Path) -> bool:
    """Return whether this Java has the option, which came with 13, and the archive of its own classes that it needs."""
    asked = subprocess.run([java, "-Xshare:on", "-XX:+PrintFlagsFinal", "-version"], capture_output=True, check=False)
    return not asked.returncode and b"ArchiveClassesAtExit" in asked.stdout


def _keep(unfinished: Path, stem: Path) -> None:
    """End the JVM, and give its archive the final name only if it was written whole."""
    process = getattr(pyspark.SparkContext._gateway, "proc", None)
    with suppress(OSError, subprocess.TimeoutExpired):
        if process is not None:
            process.stdin.close()
            if process.wait(_SECONDS_TO_WRITE) == 0:
                unfinished.rename(_checked_name(stem, unfinished))
    with suppress(OSError):
        unfinished.unlink(missing_ok=True)
        for other in stem.parent.iterdir():
            is_ours = other.suffix in (".jsa", ".wanted", ".part")
            if is_ours and other.stat().st_mtime < time.time() - _SECONDS_UNTIL_STALE:
                other.unlink()


def _private_folder() -> Path | None:
    """Return the cache's folder, or None if another user could change it, or if a Java option cannot name it."""
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "alsh-spark").resolve()
    folder.mkdir(0o700, parents=True, exist_ok=True)
    for path in (folder, *folder.parents):
        facts = path.stat()
        # In a sticky folder such as /tmp, nobody can replace what is another's.
        is_shared = facts.st_mode & 0o022 and (path == folder or not facts.st_mode & 0o1000)
        if is_shared or facts.st_uid not in (0, os.getuid()):
            return None
    return folder if re.fullmatch(r"[\w/.@-]+", str(folder), re.ASCII) else None


def _java() -> Path:
    home = os.environ.get("JAVA_HOME")
    return (Path(home, "bin", "java") if home else Path(shutil.which("java") or "java")).resolve()


def _versions(java: Path) -> str:
    """Return a name that changes whenever Java or Spark's jars do."""
    paths = (java, Path(pyspark.__file__).with_name("jars"))
    return hashlib.sha256(repr([(str(path), path.stat().st_mtime_ns) for path in paths]).encode()).hexdigest()[:16]
