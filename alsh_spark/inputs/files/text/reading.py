"""Reading text files into a DataFrame of fields. All reading happens in tasks, so any file system works."""

import gzip
import io
import itertools
import pickle
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from alsh_spark.core.data.arrays import run_offsets
from alsh_spark.errors import InputError
from alsh_spark.inputs.columns.names import normalized
from alsh_spark.inputs.files import limits
from alsh_spark.inputs.files.listing import Listing
from alsh_spark.inputs.files.text import decode, quoting
from alsh_spark.inputs.files.text.dialect import NETFLIX_HEADING, Dialect
from alsh_spark.inputs.files.text.lines import SCHEMA, LineSplitter, as_text
from alsh_spark.log import notice
from alsh_spark.spark.arrow import Batches
from alsh_spark.spark.transport.streaming import map_batches

_FIRST_LINES = 200
_LINES_AT_ONCE = 5000

Sniffer = Callable[[list[str]], Dialect | None]
"""Takes a file's first lines, and returns its dialect, or None if they are blank."""


@dataclass(frozen=True)
class _Sniffed:
    """What a file's first block shows."""

    dialect: Dialect | None = None
    is_cut_wrongly: bool = False
    """Whether Spark's lines cut through characters or fields from the start, so that they tell no dialect."""
    has_an_open_quote: bool = False
    """Whether a later line may end inside a field."""


def read_fields(spark: SparkSession, listing: Listing, name: str, sniff: Sniffer) -> tuple[DataFrame, Dialect | None]:
    """Return the rows of `lines.SCHEMA` in the listed files, and their dialect, which is None if all are blank."""
    lines = listing.read_without_partitions(spark.read.format("text")).select(
        F.col("_metadata.file_path").alias("file"),
        F.col("_metadata.file_block_start").alias("block"),
        F.substring(F.col("value").cast("binary"), 1, limits.LONGEST_LINE + 1).alias("line"),
    )
    found = _sniff_files(lines, name, sniff, are_whole=False)
    if any(sniffed.is_cut_wrongly for sniffed in found.values()):
        lines = _whole_files(spark, listing, name)
        found = _sniff_files(lines, name, sniff, are_whole=True)
    elif any(sniffed.has_an_open_quote for sniffed in found.values()):
        # In a file that is too large for one task, the lines of such a field are reported as malformed.
        with suppress(InputError):
            whole = _whole_files(spark, listing, name)
            lines, found = whole, _sniff_files(whole, name, sniff, are_whole=True)
    dialects = _agreeing({file: sniffed.dialect for file, sniffed in found.items() if sniffed.dialect}, name)
    is_netflix = any(dialect.kind == "netflix" for dialect in dialects.values())
    headings = _headings_before_blocks(lines) if is_netflix else {}

    def cut(batches: Batches) -> Batches:
        for (file, block), parts in _by_block(batches, name):
            # A file whose first lines are all blank is cut like the others, with nothing to skip.
            dialect = dialects.get(file) or replace(next(iter(dialects.values())), skip=0)
            splitter = LineSplitter(dialect, block == 0, headings.get((file, block)))
            with _decoding(name, file):
                yield from (splitter.cut(as_text(part)) for part in parts)

    if not dialects:
        notice(f"{name}: {listing.pattern} is blank")
        return spark.createDataFrame([], SCHEMA), None
    return map_batches(lines, cut, SCHEMA), next(iter(dialects.values()))


def _by_block(batches: Batches, name: str) -> Iterator[tuple[tuple[str, int], Iterator[pa.Array]]]:
    """Group lines by the file and the block of it that they come from, and refuse a line that is too long."""

    def pieces() -> Iterator[tuple[tuple[str, int], pa.Array]]:
        for batch in batches:
            if (
                longest := pc.index(pc.greater(pc.binary_length(batch["line"]), limits.LONGEST_LINE), True).as_py()
            ) >= 0:
                raise limits.long_line(name, _base(batch["file"][longest].as_py()))
            files = batch["file"].dictionary_encode().indices.to_numpy()
            blocks = batch["block"].to_numpy()
            for start, end in itertools.pairwise(run_offsets(blocks * len(batch) + files)):
                yield (batch["file"][start].as_py(), int(blocks[start])), batch["line"][start:end]

    for key, group in itertools.groupby(pieces(), key=lambda piece: piece[0]):
        yield key, (lines for _, lines in group)


def _sniff_files(lines: DataFrame, name: str, sniff: Sniffer, are_whole: bool) -> dict[str, _Sniffed]:
    """Return what each file's first block shows. `are_whole` says that the lines come from `_whole_files`."""

    def sniffed_block(parts: Iterator[pa.Array]) -> _Sniffed:
        copies = list(itertools.tee(parts))
        first = _first_lines(copies.pop())
        if not are_whole and decode.must_be_read_whole(first):
            return _Sniffed(is_cut_wrongly=True)
        dialect = sniff([decode.decode_line(line) for line in first])
        if are_whole or dialect is None or dialect.kind != "delimited":
            return _Sniffed(dialect)
        return _Sniffed(dialect, has_an_open_quote=any(map(_has_an_open_quote, copies.pop())))

    def sniffed(batches: Batches) -> Batches:
        for (file, _), parts in _by_block(batches, name):
            with _decoding(name, file):
                found = sniffed_block(parts)
            yield pa.record_batch([[file], [pickle.dumps(found)]], names=["file", "found"])

    rows = lines.where(F.col("block") == 0).mapInArrow(sniffed, "file string, found binary").collect()
    return {row.file: pickle.loads(row.found) for row in sorted(rows, key=lambda row: row.file)}


def _first_lines(parts: Iterator[pa.Array]) -> list[bytes]:
    every_line = (line.as_py() for part in parts for line in part)
    first = list(itertools.islice(every_line, _FIRST_LINES))
    while not b"".join(first[-_FIRST_LINES:]).strip() and (more := list(itertools.islice(every_line, _FIRST_LINES))):
        first += more
    return first


def _has_an_open_quote(lines: pa.Array) -> bool:
    odd = np.flatnonzero(pc.count_substring(lines, '"').to_numpy() % 2)
    return any(quoting.leaves_a_quote_open(line.decode("latin-1")) for line in lines.take(odd).to_pylist())


def _agreeing(dialects: dict[str, Dialect], name: str) -> dict[str, Dialect]:
    """Return the files' dialects, or raise `InputError` if their columns differ."""
    if all(dialect.kind == "json" for dialect in dialects.values()):
        names = tuple(sorted({key for dialect in dialects.values() for key in dialect.names}))
        texts = frozenset(key for dialect in dialects.values() for key in dialect.text_names)
        return {file: replace(dialect, names=names, text_names=texts) for file, dialect in dialects.items()}
    for (file, dialect), (other, its) in itertools.pairwise(dialects.items()):
        if list(map(normalized, dialect.names)) != list(map(normalized, its.names)):
            raise InputError(
                f"{name}: {_base(file)} and {_base(other)} have different columns. "
                "Name one file, or a pattern that matches only files of one kind."
            )
    return dialects


def _whole_files(spark: SparkSession, listing: Listing, name: str) -> DataFrame:
    """Return the lines of files that are each read and decoded whole by one task."""

    def split(batches: Batches) -> Batches:
        for batch in batches:
            for file, content in zip(batch["path"].to_pylist(), batch["content"], strict=True):
                with _decoding(name, file):
                    records = quoting.records(decode.decode(_unpacked(content.as_py(), name, _base(file))))
                    while part := list(itertools.islice(records, _LINES_AT_ONCE)):
                        columns = [[file] * len(part), [0] * len(part), pa.array(part).cast(pa.binary())]
                        yield pa.record_batch(columns, names=["file", "block", "line"])

    files = listing.read_without_partitions(spark.read.format("binaryFile"))
    size, largest = files.selectExpr("max(length)", "max_by(path, length)").collect()[0]
    limits.require_small(size, name, _base(largest))
    return files.select("path", "content").mapInArrow(split, "file string, block long, line binary")


def _unpacked(data: bytes, name: str, file: str) -> bytes:
    if not data.startswith(decode.GZIP):
        return data
    whole = bytearray()
    for block in limits.unpacked(gzip.GzipFile(fileobj=io.BytesIO(data)), len(data), name, file):
        whole += block
        limits.require_small(len(whole), name, file)
    return bytes(whole)


def _headings_before_blocks(lines: DataFrame) -> dict[tuple[str, int], str | None]:
    """Return the movie of a Netflix Prize file that is in force where each block starts, since Spark cuts a large file
    anywhere.
    """
    heading = F.regexp_extract(F.decode("line", "ISO-8859-1"), NETFLIX_HEADING.replace(r"^\s*", r"^\D*"), 1)
    numbered = lines.select("file", "block", heading.alias("heading"), F.monotonically_increasing_id().alias("at"))
    last = F.max_by("heading", F.when(F.col("heading") != "", F.col("at")))
    before: dict[tuple[str, int], str | None] = {}
    current: dict[str, str | None] = {}
    for file, block, found in sorted(numbered.groupBy("file", "block").agg(last).collect(), key=lambda r: r[:2]):
        before[file, block] = current.get(file)
        current[file] = found or current.get(file)
    return before


@contextmanager
def _decoding(name: str, file: str) -> Iterator[None]:
    """Turn a failure to decode or to unpack a file into an `InputError` that names the file."""
    try:
        yield
    except UnicodeError as error:
        cause = "is cut short" if re.search("truncated|unexpected end", str(error)) else "needs to be saved as UTF-8"
        raise InputError(f"{name}: {_base(file)} {cause}: {error}.") from None
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{name}: {_base(file)} is gzip that is cut short or damaged: {error}.") from None
    except InputError as error:
        raise InputError(
            str(error) if str(error).startswith(name) else f"{name}: cannot read {_base(file)}: {error}"
        ) from None


def _base(file: str) -> str:
    return file.rsplit("/", 1)[-1]
