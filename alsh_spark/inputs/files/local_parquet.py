"""A faster decoder for a DataFrame that is nothing but ids and vectors in Parquet files on the driver's own disk.

Where all of Spark runs on this machine, PyArrow reads them several times as fast as the JVM hands over each row. The
decision rests on Spark's own plan of the finished DataFrame. So whatever filters, splits or respells the values also
rules this decoder out, and it can never give other rows than Spark would.
"""

import inspect
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, TypeVar
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import DataFrame
from pyspark.sql.types import ArrayType, DataType, FloatType, IntegralType, StringType

from alsh_spark.spark.arrow import Batches
from alsh_spark.spark.capabilities import is_local
from alsh_spark.storage.stores import local_path

# Spark notices a damaged local file by its checksum. PyArrow does so from version 15, and only then takes its place.
CAN_VERIFY_PAGES = "page_checksum_verification" in inspect.signature(pq.ParquetFile).parameters

Result = TypeVar("Result")

_VECTORS = pa.list_(pa.float32())
_VECTORS_PER_BATCH, _IDS_PER_BATCH = 2048, 65_536
_MOST_THREADS = 8


@dataclass(frozen=True)
class LocalColumns:
    """Some columns of local files. Reading raises `pyarrow.ArrowException` for a file that is unlike the others."""

    paths: Sequence[str]
    schema: pa.Schema
    """The columns by their names in the files. Each is int64, text, or lists of float32."""

    @classmethod
    def behind(cls, frame: DataFrame) -> "LocalColumns | None":
        """Return the columns of local files that give just the rows of `frame`, or None if only Spark can."""
        kinds = [_arrow_type(field.dataType) for field in frame.schema]
        if None in kinds or not (CAN_VERIFY_PAGES and is_local(frame.sparkSession)):
            return None
        # pyspark-client has no Py4J.
        from py4j.protocol import Py4JError

        try:
            names = _scanned_columns(frame._jdf.queryExecution().optimizedPlan())
        except Py4JError:
            return None
        files = [unquote(file) for file in frame.inputFiles()] if names else []
        if not files or len(set(names)) < len(names) or not all(file.startswith("file:") for file in files):
            return None
        return cls(sorted(map(local_path, files)), pa.schema(list(zip(names, kinds, strict=True))))

    def count(self) -> int:
        """Return the number of rows, from the files' footers."""
        return sum(pq.read_metadata(path).num_rows for path in self.paths)

    def read_in_threads(self, cores: int, work: Callable[[Batches], list[Result]]) -> list[Result]:
        """Share the rows among a thread for each core, and return what `work` makes of each share, in order."""
        threads = min(cores, _MOST_THREADS)
        groups = [(path, group) for path in self.paths for group in range(pq.read_metadata(path).num_row_groups)]
        edges = [len(groups) * number // threads for number in range(threads + 1)]
        with ThreadPoolExecutor(threads) as pool:
            shares = pool.map(work, (self._read(groups[start:end]) for start, end in pairwise(edges)))
            return [result for share in shares for result in share]

    def _read(self, groups: list[tuple[str, int]]) -> Batches:
        rows = _VECTORS_PER_BATCH if _VECTORS in self.schema.types else _IDS_PER_BATCH
        numbers: dict[str, list[int]] = {}
        for path, group in groups:
            numbers.setdefault(path, []).append(group)
        for path, own in numbers.items():
            with pq.ParquetFile(path, page_checksum_verification=True) as file:
                for batch in file.iter_batches(rows, row_groups=own, columns=self.schema.names, use_threads=False):
                    yield pa.record_batch([_column(batch, field) for field in self.schema], schema=self.schema)


def _arrow_type(kind: DataType) -> pa.DataType | None:
    if isinstance(kind, ArrayType):
        return _VECTORS if kind.elementType == FloatType() else None
    return pa.int64() if isinstance(kind, IntegralType) else pa.string() if isinstance(kind, StringType) else None


def _scanned_columns(plan: Any) -> list[str]:
    """Return the files' columns that a plan of the JVM selects, or nothing unless that is all that it does."""
    is_selection = plan.nodeName() == "Project"
    scan = plan.child() if is_selection else plan
    if scan.nodeName() != "LogicalRelation" or not scan.relation().getClass().getName().endswith(".HadoopFsRelation"):
        return []
    relation = scan.relation()
    # Delta has a subclass of the format, which also drops deleted rows.
    is_plain = relation.fileFormat().getClass().getSimpleName() == "ParquetFileFormat"
    if not is_plain or relation.location().getClass().getSimpleName() != "InMemoryFileIndex":
        return []
    partitions = list(relation.partitionSchema().fieldNames())
    # Spark passes over the files that lie beside partition folders.
    if partitions and not all(f"/{partitions[0]}=" in unquote(file) for file in relation.inputFiles()):
        return []
    columns = plan.projectList() if is_selection else plan.output()
    names = [_column_name(columns.apply(place)) for place in range(columns.size())]
    return [] if "" in names or set(names) & set(partitions) else names


def _column_name(expression: Any) -> str:
    """Return the name of the column whose values an expression of the JVM gives unchanged, or "" if there is none."""
    kind = expression.nodeName()
    if kind == "Alias" or (kind == "Cast" and _is_widening(expression)):
        return _column_name(expression.child())
    return expression.name() if kind == "AttributeReference" else ""


def _is_widening(cast: Any) -> bool:
    return cast.dataType().typeName() == "long" and cast.child().dataType().typeName() in ("byte", "short", "integer")


def _column(batch: pa.RecordBatch, field: pa.Field) -> pa.Array:
    """Return a column in the field's type, provided that Spark would read the same values from it."""
    if batch.schema.names.count(field.name) != 1:
        raise pa.ArrowInvalid(f"a file lacks the column {field.name}")
    column = batch[field.name]
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if field.type == _VECTORS:
        is_alike = getattr(column.type, "value_type", None) == pa.float32()
    elif field.type == pa.string():
        is_alike = column.type in (pa.string(), pa.large_string())
    else:
        is_alike = pa.types.is_signed_integer(column.type)
    if not is_alike:
        raise pa.ArrowInvalid(f"a file has {column.type} in the column {field.name}")
    return column.cast(field.type)
