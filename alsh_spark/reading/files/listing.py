"""The one listing of an input's files. Every decoder reads just these files, and all of them.

Spark's own readers pass over some files in silence: those in a plain subfolder, and those that lie beside partition
folders such as `day=2`. Here the first kind is refused, since it may be meant or not, and the second is read.
"""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from urllib.parse import unquote

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, DataFrameReader, SparkSession

from alsh_spark.config.jobs import TABLE_PREFIX
from alsh_spark.errors import InputError
from alsh_spark.storage import table_formats
from alsh_spark.storage.runs import newest_run
from alsh_spark.storage.stores import escape_glob, local_path

# What people keep beside their data.
_NO_DATA = (".md", ".html", ".pdf", ".png", ".jpg", ".svg", ".log", ".py", ".ipynb", ".sql", ".sh")


@dataclass(frozen=True)
class Listing:
    """The data files that a glob names, in order."""

    pattern: str
    files: list[str]

    def read(self, reader: DataFrameReader) -> DataFrame:
        """Return the rows of every file, with the columns that partition folders add. `reader` knows the format."""
        rows = reader.load(self.pattern)
        if beside := list(filter(_is_data, self._outside_partitions())):
            rows = rows.unionByName(reader.load(list(map(escape_glob, beside))), allowMissingColumns=True)
        return rows

    def read_without_partitions(self, reader: DataFrameReader) -> DataFrame:
        """Return the rows of every file, for a format that takes no column from a folder's name."""
        if not any("=" in file for file in self.files):
            return reader.load(self.pattern)
        beside = self._outside_partitions()
        return reader.load([escape_glob(file) for file in self.files if _is_data(file) or file not in beside])

    def _outside_partitions(self) -> list[str]:
        """Return the files that are in no partition folder, if Spark takes other files' folders for partitions."""
        # Spark looks for partitions only below the folders that a glob matches, and those are this deep.
        depth = len(_steps(self.pattern))
        plain = [file for file in self.files if not any("=" in step for step in _steps(file)[depth:-1])]
        return plain if len(plain) < len(self.files) else []


def list_files(spark: SparkSession, location: str, name: str) -> Listing:
    """Return the files at a location, or else those at the same place in the newest of its dated runs."""
    for pattern in _patterns(spark, location):
        if files := _listed(spark, pattern):
            _require_no_other_files(spark, pattern, files, name)
            return Listing(pattern, files)
    pattern = escape_glob(location)
    if os.path.isfile(local_path(location)) and not os.path.getsize(local_path(location)):
        return Listing(pattern, [])
    if _listed(spark, location) is None and _listed(spark, pattern) is None:
        raise InputError(f"{name}: {location} does not exist. A table is named as {TABLE_PREFIX}NAME.")
    if name in ("users", "items") and any(_listed(spark, f"{pattern}{runs}/{name}") for runs in ("", "/*")):
        raise InputError(f"{name}: {location} holds the folders that factorize writes. Pass {location}/{name}.")
    _require_no_other_files(spark, pattern, [], name)
    raise InputError(f"{name}: {location} holds no files. Spark skips names that start with _ or a dot.")


def _patterns(spark: SparkSession, location: str) -> Iterator[str]:
    """Yield the globs that a location may stand for. A name with brackets means itself, if there is such a file."""
    yield from dict.fromkeys((escape_glob(location), location))
    parent, _, last = location.rpartition("/")
    for root, below in ((location, ""), (parent, f"/{last}")):
        if root and (run := newest_run(spark, root)):
            yield escape_glob(run) + below


def _require_no_other_files(spark: SparkSession, pattern: str, files: list[str], name: str) -> None:
    """Refuse a location whose subfolders hold data files that are not among `files`."""
    if len(files) == 1 and _steps(escape_glob(files[0])) == _steps(pattern):
        return
    everything = _listed(spark, pattern, is_recursive=True) or []
    if others := sorted(filter(_is_data, set(everything) - set(files))):
        table_formats.refuse_part_of_a_table(spark, pattern, everything, name)
        raise InputError(
            f"{name}: {pattern} has data in a subfolder that is no partition, such as {others[0]}, and it is not "
            "clear whether that is meant. Name the files with a pattern, such as FOLDER/*.parquet for those at the "
            "top, or FOLDER/* for the next level too."
        )


def _listed(spark: SparkSession, pattern: str, is_recursive: bool = False) -> list[str] | None:
    """Return the files that Spark lists for a glob, or None if the glob matches nothing."""
    try:
        return sorted(map(unquote, spark.read.text(pattern, recursiveFileLookup=is_recursive).inputFiles()))
    except AnalysisException:
        return None
    except Exception as error:
        if "Illegal file pattern" in str(error):
            return None
        if is_recursive or "onflicting" not in str(error):
            raise
    # Folders of unlike depth, as those of a table format are.
    return _listed(spark, pattern, is_recursive=True)


def _is_data(file: str) -> bool:
    return not file.lower().endswith(_NO_DATA)


def _steps(path: str) -> list[str]:
    """Return the names in a path, without its scheme and its host."""
    return [step for step in re.sub(r"^\w+:(//[^/]*)?", "", path).split("/") if step]
