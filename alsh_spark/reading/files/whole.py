"""Files that Spark cannot read, and PyArrow or NumPy can: Arrow IPC, NumPy's, and Parquet with unusual types."""

import io
import math
import re
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import IO, BinaryIO
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.pandas.types import from_arrow_schema

from alsh_spark.errors import InputError
from alsh_spark.journal import Journal
from alsh_spark.log import notice
from alsh_spark.reading.arrow_tables import ROWS_ARE_NUMBERED, portable, sparse_ratings, table_of, to_frame, with_ids
from alsh_spark.reading.columns import roles
from alsh_spark.reading.columns.doubts import ROW_NUMBER, is_named_like_an_id
from alsh_spark.reading.columns.names import format_names, matching, naming_hint, normalized
from alsh_spark.reading.columns.roles import Side
from alsh_spark.reading.files import limits
from alsh_spark.reading.readings import shortened
from alsh_spark.spark.arrow import Batches
from alsh_spark.spark.failures import is_outage
from alsh_spark.storage.binary_files import LARGEST_OVER_CONNECT, open_binary
from alsh_spark.storage.stores import escape_glob

_ROWS_AT_ONCE = 4096


def read_whole(
    journal: Journal, spark: SparkSession, files: list[str], kind: str, name: str, side: Side | None
) -> DataFrame:
    """Read one file on the driver, or several in tasks. Several need ids of their own, unless they are `.npy`."""
    with opened(spark, files[0], name) as stream:
        table = _decoded(journal, stream, kind, name, files[0], side)
    if len(files) == 1:
        return to_frame(spark, with_ids(journal, table, name, side))
    first_rows = _first_row_numbers(journal, spark, files, name) if kind == "npy" and side is not None else None
    schema = portable(table.slice(0, 0)).schema

    def decode(batches: Batches) -> Batches:
        for batch in batches:
            for file, content in zip(batch["path"].to_pylist(), batch["content"], strict=True):
                rows = portable(_decoded(Journal(), io.BytesIO(content.as_py()), kind, name, file, side))
                if rows.schema != schema:
                    raise InputError(f"{name}: {files[0]} and {file} have different columns.")
                if first_rows is not None:
                    rows = rows.append_column("id", pa.array(first_rows[_shard_name(file)] + np.arange(len(rows))))
                yield from rows.to_batches(_ROWS_AT_ONCE)

    whole = spark.read.format("binaryFile").load(list(map(escape_glob, files)))
    written = schema if first_rows is None else schema.append(pa.field("id", pa.int64()))
    return whole.select("path", "content").mapInArrow(decode, from_arrow_schema(written))


def _first_row_numbers(journal: Journal, spark: SparkSession, files: list[str], name: str) -> dict[str, int]:
    """Return the number of each shard's first row. The shards count in the order of their names, with 2 before 10."""

    def natural_order(file: str) -> list[str]:
        return [part.zfill(30) if part.isdigit() else part for part in re.split(r"(\d+)", _shard_name(file))]

    if len(set(map(_shard_name, files))) < len(files):
        raise InputError(f"{name}: there are no ids, and files in several folders share a name, so they have no order.")
    first_rows = {}
    count = 0
    for file in sorted(files, key=natural_order):
        first_rows[_shard_name(file)] = count
        with opened(spark, file, name) as stream, reading("npy", name, file):
            count += _header(stream)[0][0]
    order = ", ".join(shortened(list(first_rows)))
    notice(f"{name}: there are no ids, so the rows are numbered from 0, through the files in the order {order}.")
    journal.record_reading(name, id=f"{ROW_NUMBER}, through {order}")
    return first_rows


def _shard_name(file: str) -> str:
    return unquote(file.rpartition("/")[2])


def opened(spark: SparkSession, file: str, name: str) -> BinaryIO:
    """Open a file on the driver, or raise `InputError` if it is too large to come over Spark Connect."""
    stream = open_binary(spark, file)
    if stream is None:
        raise InputError(
            f"{name}: Spark cannot read {file} itself, and over Spark Connect such a file may have at most "
            f"{LARGEST_OVER_CONNECT:,} bytes. Save it as Parquet, with plain types."
        )
    return stream


@contextmanager
def reading(kind: str, name: str, file: str) -> Iterator[None]:
    """Turn the failure of a format's own library into an `InputError` that names the file."""
    try:
        yield
    except InputError:
        raise
    except (pa.ArrowNotImplementedError, NotImplementedError, RuntimeError) as error:
        raise InputError(f"{name}: {file} uses a feature of {kind} that is not read: {error}") from None
    except (pa.ArrowException, OSError, EOFError, ValueError, SyntaxError, zipfile.BadZipFile, zlib.error) as error:
        if is_outage(error):
            raise
        if "LogicalType that is not recognized" in str(error):
            raise InputError(f"{name}: {file} has a type, such as float16, that needs a newer PyArrow.") from None
        raise InputError(f"{name}: {file} is {kind} that is cut short or damaged: {error}") from None


def _decoded(journal: Journal, stream: BinaryIO, kind: str, name: str, file: str, side: Side | None) -> pa.Table:
    def require_small(size: int) -> None:
        limits.require_small(size, name, file)

    with reading(kind, name, file):
        if kind == "npy":
            return table_of(_array(stream, name, file), name, side)
        if kind == "npz":
            return _archive(journal, zipfile.ZipFile(stream), name, file, side)
        if kind == "parquet":
            parquet = pq.ParquetFile(stream)
            return _gathered(parquet.iter_batches(_ROWS_AT_ONCE), parquet.schema_arrow, require_small)
        is_file = stream.read(6) == b"ARROW1"
        stream.seek(0)
        reader = pa.ipc.open_file(stream) if is_file else pa.ipc.open_stream(stream)
        batches = map(reader.get_batch, range(reader.num_record_batches)) if is_file else reader
        return _gathered(batches, reader.schema, require_small)


def _gathered(batches: Iterable[pa.RecordBatch], schema: pa.Schema, require_small: Callable[[int], None]) -> pa.Table:
    held = []
    size = 0
    for batch in batches:
        batch.validate(full=True)
        require_small(size := size + batch.nbytes)
        held.append(batch)
    return pa.Table.from_batches(held, schema)


def _header(stream: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    """Return the shape and the type that a `.npy` file declares."""
    npy = np.lib.format
    read = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read(stream)
    return shape, dtype


def _array(stream: IO[bytes], name: str, file: str) -> np.ndarray:
    shape, dtype = _header(stream)
    if dtype.hasobject:
        raise InputError(f"{name}: {file} holds pickled objects, which are never opened. Save an array of numbers.")
    limits.require_small(math.prod(shape) * dtype.itemsize, name, file)
    stream.seek(0)
    return np.lib.format.read_array(stream, allow_pickle=False)


def _archive(journal: Journal, archive: zipfile.ZipFile, name: str, file: str, side: Side | None) -> pa.Table:
    """Return the arrays of an `.npz` file as columns, or the cells of the sparse matrix that it holds.

    The vectors are the array with a usual name, such as `implicit`'s `item_factors`, or else the only matrix.
    """
    members = [member for member in archive.namelist() if member.endswith(".npy")]
    headers = {member.removesuffix(".npy"): _header(archive.open(member)) for member in members}
    keys = list(headers)

    def array(key: str) -> np.ndarray:
        return _array(archive.open(f"{key}.npy"), name, file)

    if side is None and {"format", "shape", "data"} <= set(keys):
        return _sparse_matrix(array, keys, name, file)
    other_side = "item" if side is not None and side.side == "user" else "user"
    keys_of_this_side = [key for key in keys if not normalized(key).startswith(other_side)]
    matrices = [key for key in keys_of_this_side if len(headers[key][0]) == 2]
    if side is None:
        found = keys_of_this_side if len(keys) == 1 else []
    else:
        named_as_vectors = [key for key in keys_of_this_side if normalized(key) in (*roles.VECTOR_ALIASES, side.name)]
        named_for_this_side = [key for key in named_as_vectors if normalized(key).startswith(side.side)]
        found = matching(side.features_col, keys) or named_for_this_side or named_as_vectors or matrices
    if len(found) != 1:
        way = naming_hint(f"{side.side}_features_col") if side else " Save the one as .npy."
        raise InputError(f"{name}: it is not clear which of the arrays {format_names(keys)} in {file} is meant.{way}")
    table = table_of(array(found[0]), name, side)
    if side is None:
        return table
    journal.record_reading(name, vectors=found)
    other_columns = [
        key for key in keys_of_this_side if key != found[0] and headers[key][0][1:] in ((), (1,)) and headers[key][0]
    ]
    id_key = _id_array(keys, [key for key in other_columns if headers[key][1].kind != "f"], side)
    if id_key is not None:
        if headers[id_key][0][:1] != (len(table),):
            raise InputError(f"{name}: {file} has {math.prod(headers[id_key][0]):,} ids for {len(table):,} vectors.")
        journal.record_reading(name, id=id_key)
        table = table.append_column(side.id_col, table_of(array(id_key), name, None)[0])
    for key in other_columns:
        shape, dtype = headers[key]
        if key != id_key and shape[0] == len(table) and dtype.kind in "fiubUS":
            table = table.append_column(key, pa.array(array(key).ravel().tolist()))
    return table.replace_schema_metadata({ROWS_ARE_NUMBERED: ""})


def _id_array(keys: list[str], possible_ids: list[str], side: Side) -> str | None:
    """Return the key of the ids: the one that is named, or one with a usual name, or one that is named like ids."""
    singular = {key.removesuffix("s"): key for key in keys}
    with_a_usual_name = singular.get(side.find_id(list(singular)) or "")
    named_like_ids = [key for key in possible_ids if is_named_like_an_id(key, side) and side.id_col == "id"]
    return next(iter(matching(side.id_col, keys)), None) or with_a_usual_name or next(iter(named_like_ids), None)


def _sparse_matrix(array: Callable[[str], np.ndarray], keys: list[str], name: str, file: str) -> pa.Table:
    """Return the cells of a matrix as `scipy.sparse.save_npz` writes it."""
    layout = str(array("format").astype(str))
    if layout == "coo":
        rows, columns = array("coords") if "coords" in keys else (array("row"), array("col"))
    elif layout in ("csr", "csc"):
        counts = np.diff(array("indptr"))
        places = [np.repeat(np.arange(len(counts)), counts), array("indices")]
        rows, columns = places if layout == "csr" else reversed(places)
    else:
        raise InputError(f"{name}: {file} is a sparse matrix in {layout} format. Save it after calling tocsr().")
    return sparse_ratings(rows, columns, array("data"))
