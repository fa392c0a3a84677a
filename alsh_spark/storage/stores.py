"""The few file operations that publishing needs, on a local disk, through Hadoop, and over Spark Connect."""

import ctypes
import errno
import os
import re
import shutil
from abc import ABC, abstractmethod
from contextlib import suppress
from pathlib import Path
from urllib.parse import unquote

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession

from alsh_spark.spark.capabilities import hadoop_settings, spark_context

_ATOMIC_RENAMES = ("file", "hdfs", "viewfs", "webhdfs", "swebhdfs")
_AT_FDCWD = -100
# Linux calls it RENAME_EXCHANGE, and macOS RENAME_SWAP.
_EXCHANGE = 2


class Store(ABC):
    """A file system. Every path given to it must come from its `resolve`, or lie below such a path.

    Spark takes those too.
    """

    can_rename = True
    can_swap = False
    """Whether a folder is renamed in one atomic step."""
    can_exchange = False
    """Whether two folders can change places in one atomic step, so that a reader finds one at each at all times."""

    def resolve(self, path: str) -> str:
        """Return the canonical spelling of a path."""
        return path.rstrip("/")

    @abstractmethod
    def names(self, path: str) -> list[str] | None:
        """Return the names in a folder, a file's own name for a file, or None if nothing is at the path."""

    @abstractmethod
    def write_text(self, path: str, text: str) -> None:
        """Write a small file, and the folders above it."""

    @abstractmethod
    def read_text(self, path: str) -> str:
        """Read a small file."""

    def rename(self, source: str, target: str) -> None:
        """Rename to a path at which nothing exists. Only a store with `can_rename` has this."""
        raise NotImplementedError

    def exchange(self, first: str, second: str) -> None:
        """Let two folders change places. Only a store with `can_exchange` has this."""
        raise NotImplementedError

    def replace_text(self, path: str, text: str) -> None:
        """Write a small file anew. Where the store allows, readers see the old text or the new, and never a part."""
        self.write_text(path, text)

    def make_like(self, path: str, model: str) -> None:
        """Make a folder unless it is there, and give it the permissions of the folder `model`, if that is there."""
        return None

    def require_writable(self, path: str) -> None:
        """Raise `OSError` if the store can tell, without a write, that nothing can be made at a path."""
        return None

    @abstractmethod
    def delete(self, path: str) -> None:
        """Remove a file, or a folder with all in it, if it is there."""

    @abstractmethod
    def prune(self, path: str) -> None:
        """Remove a folder if it is empty."""


class LocalStore(Store):
    """A disk that both this process and Spark see."""

    def __init__(self, can_swap: bool = True) -> None:
        self.can_swap = self.can_exchange = can_swap

    def resolve(self, path: str) -> str:
        # Without its scheme, Spark would look for the path on its default file system.
        return ("file:" if path.startswith("file:") else "") + os.path.realpath(local_path(path))

    def names(self, path: str) -> list[str] | None:
        try:
            return os.listdir(local_path(path))
        except (FileNotFoundError, NotADirectoryError):
            return [os.path.basename(path)] if os.path.lexists(local_path(path)) else None

    def write_text(self, path: str, text: str) -> None:
        Path(local_path(path)).parent.mkdir(parents=True, exist_ok=True)
        with open(local_path(path), "w", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())

    def read_text(self, path: str) -> str:
        return Path(local_path(path)).read_text(encoding="utf-8")

    def rename(self, source: str, target: str) -> None:
        (os.rename if self.can_swap else shutil.move)(local_path(source), local_path(target))

    def exchange(self, first: str, second: str) -> None:
        library, paths = ctypes.CDLL(None, use_errno=True), [os.fsencode(local_path(own)) for own in (first, second)]
        if hasattr(library, "renameat2"):
            failed = library.renameat2(_AT_FDCWD, paths[0], _AT_FDCWD, paths[1], _EXCHANGE)
        elif hasattr(library, "renamex_np"):
            failed = library.renamex_np(*paths, _EXCHANGE)
        else:
            raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))
        if failed:
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))

    def replace_text(self, path: str, text: str) -> None:
        self.write_text(f"{path}.new", text)
        shutil.copymode(local_path(path), local_path(f"{path}.new"))
        os.replace(local_path(f"{path}.new"), local_path(path))

    def make_like(self, path: str, model: str) -> None:
        path, model = local_path(path), local_path(model)
        # Hadoop would not heed the umask.
        os.makedirs(path, exist_ok=True)
        if os.path.isdir(model) and self.can_swap:
            wanted = os.stat(model)
            if wanted.st_gid != os.stat(path).st_gid or os.geteuid() == 0:
                os.chown(path, wanted.st_uid if os.geteuid() == 0 else -1, wanted.st_gid)
            # This takes the access control lists too.
            shutil.copystat(model, path)
            os.utime(path)

    def require_writable(self, path: str) -> None:
        nearest = next(folder for folder in Path(local_path(path)).parents if folder.exists())
        if not (nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)):
            raise OSError(f"{nearest} is no folder that this user may write")

    def delete(self, path: str) -> None:
        shutil.rmtree(local_path(path), ignore_errors=True)
        with suppress(OSError):
            os.unlink(local_path(path))

    def prune(self, path: str) -> None:
        with suppress(OSError):
            os.rmdir(local_path(path))


class HadoopStore(Store):
    """Any file system that the driver's JVM can reach, with the settings that Spark's own writes use."""

    def __init__(self, spark: SparkSession, path: str) -> None:
        self._jvm = spark_context(spark)._jvm
        self._path = self._jvm.org.apache.hadoop.fs.Path
        self._files = self._path(path).getFileSystem(hadoop_settings(spark))
        self.scheme = self._files.getUri().getScheme()
        self.can_swap = self.scheme in _ATOMIC_RENAMES

    def resolve(self, path: str) -> str:
        return self._files.makeQualified(self._path(path)).toString()

    def names(self, path: str) -> list[str] | None:
        try:
            return [status.getPath().getName() for status in self._files.listStatus(self._path(path))]
        except Exception as error:
            # It may have come into being since.
            if "FileNotFoundException" not in str(error) and self._files.exists(self._path(path)):
                raise
            return None

    def write_text(self, path: str, text: str) -> None:
        stream = self._files.create(self._path(path), True)
        try:
            stream.write(text.encode())
        finally:
            stream.close()

    def read_text(self, path: str) -> str:
        stream = self._files.open(self._path(path))
        try:
            return self._jvm.org.apache.commons.io.IOUtils.toString(stream, "UTF-8")
        finally:
            stream.close()

    def rename(self, source: str, target: str) -> None:
        # Hadoop would move the source into a folder that is already there.
        if self.names(target) is not None or not self._files.rename(self._path(source), self._path(target)):
            raise OSError(f"could not rename {source} to {target}")

    def make_like(self, path: str, model: str) -> None:
        folder = self._path(path)
        if self.can_swap and self._files.exists(self._path(model)):
            wanted = self._files.getFileStatus(self._path(model))
            self._files.mkdirs(folder)
            if wanted.getGroup() != self._files.getFileStatus(folder).getGroup():
                self._files.setOwner(folder, None, wanted.getGroup())
            self._files.setPermission(folder, wanted.getPermission())
            if wanted.hasAcl():
                self._files.modifyAclEntries(folder, self._files.getAclStatus(self._path(model)).getEntries())
                self._files.setPermission(folder, wanted.getPermission())

    def delete(self, path: str) -> None:
        self._files.delete(self._path(path), True)

    def prune(self, path: str) -> None:
        with suppress(Exception):
            if self.names(path) == []:
                self._files.delete(self._path(path), False)

    def matches(self, pattern: str, most: int) -> list[str]:
        """Return up to `most` of the paths that a glob matches."""
        found = self._files.globStatus(self._path(pattern)) or []
        return [found[at].getPath().toString() for at in range(min(most, len(found)))]


class RemoteStore(Store):
    """Files that only a Spark Connect server sees, which are reached by DataFrame reads and writes alone.

    It cannot rename, and does not list names that start with _ or a dot. A text is stored as a folder of part files.
    """

    can_rename = False

    def __init__(self, spark: SparkSession) -> None:
        self._spark = spark

    def names(self, path: str) -> list[str] | None:
        files = self.matches(escape_glob(path))
        if files is None:
            return None
        folder = "/" + re.sub(r"^\w+:(//[^/]*)?", "", path).strip("/") + "/"
        # The bucket's name goes first, since it may be the same as the folder's.
        files = [re.sub(r"^\w+:(//[^/]*)?", "", file) for file in files]
        below = (file.partition(folder)[2] or file.rpartition("/")[2] for file in files)
        return sorted({name.partition("/")[0] for name in below})

    def write_text(self, path: str, text: str) -> None:
        # Added to what is there, since an overwrite would leave a moment with nothing.
        self._spark.createDataFrame([(text,)], "value string").coalesce(1).write.mode("append").text(path)

    def read_text(self, path: str) -> str:
        parts = self._spark.read.text(escape_glob(path), wholetext=True).collect()
        return "\n".join(sorted(row.value.removesuffix("\n") for row in parts))

    def delete(self, path: str) -> None:
        if self.names(path) is None:
            return
        # An overwrite clears the folder, and with no partition to write it adds no file.
        nothing: DataFrame = self._spark.range(0).selectExpr("id", "id as part")
        options = {"partitionOverwriteMode": "static", "mapreduce.fileoutputcommitter.marksuccessfuljobs": "false"}
        nothing.write.options(**options).partitionBy("part").mode("overwrite").parquet(path)

    def prune(self, path: str) -> None:
        """Do nothing. This store could only delete the folder with whatever another run has just put into it."""

    def matches(self, pattern: str) -> list[str] | None:
        """Return the files that a glob matches or that lie below a match, or None if it matches nothing."""
        try:
            files = self._spark.read.format("binaryFile").option("recursiveFileLookup", True).load(pattern)
            return [unquote(file) for file in files.inputFiles()]
        except AnalysisException:
            return None


def local_path(path: str) -> str:
    """Return a path without its `file:` scheme."""
    return re.sub(r"^file:(//localhost)?/*", "/", path)


def escape_glob(path: str) -> str:
    """Return the glob that matches just this path.

    Spark's readers take every path for a glob, and its writers do not.
    """
    return re.sub(r"[][*?{}\\]", r"\\\g<0>", path)
