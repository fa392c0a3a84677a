"""Reading text files into a DataFrame of fields. All reading happens in tasks, so any file system works."""

import gzip
import io
import itertools
import pickle
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from alsh_spark.core.data.arrays import run_offsets
from alsh_spark.errors import InputError
from alsh_spark.log import notice
from alsh_spark.reading.columns.names import normalized
from alsh_spark.reading.files import limits
from alsh_spark.reading.files.listing import Listing
from alsh_spark.reading.files.text import decode, quoting
from alsh_spark.reading.files.text.dialect import NETFLIX_HEADING, Dialect
from alsh_spark.reading.files.text.lines import SCHEMA, LineSplitter
from alsh_spark.spark.arrow import Batches
from alsh_spark.spark.transport.streaming import map_batches

_FIRST_LINES = 200
_LINES_AT_ONCE = 5000
_SUSPECTED_LINES = 200

Sniffer = Callable[[list[str]], Dialect | None]
"""Takes a file's first lines, and returns its dialect, or None if they are blank."""


def read_fields(
    spark: SparkSession, listing: Listing, name: str, sniff: Sniffer, encoding: str
) -> tuple[DataFrame, Dialect | None]:
    """Return the rows of `lines.SCHEMA` in the listed files, and their dialect, which is None if all are blank."""
    lines = _lines(spark, listing, name, encoding)
    dialects = _agreeing(_sniff_files(lines, name, sniff), name)
    is_netflix = any(dialect.kind == "netflix" for dialect in dialects.values())
    headings = _headings_before_blocks(lines.rows) if is_netflix else {}
    decoded = lines.decoder

    def cut(batches: Batches) -> Batches:
        for (file, block), parts in _by_block(batches, name):
            # A file whose first lines are all blank is cut like the others, with nothing to skip.
            dialect = dialects.get(file) or replace(next(iter(dialects.values())), skip=0)
            splitter = LineSplitter(dialect, block == 0, headings.get((file, block)))
            with _decoding(name, file):
                yield from (splitter.cut(decoded(part)) for part in parts)

    if not dialects:
        notice(f"{name}: {listing.pattern} is blank")
        return spark.createDataFrame([], SCHEMA), None
    return map_batches(lines.rows, cut, SCHEMA), next(iter(dialects.values()))


@dataclass(frozen=True)
class _Lines:
    """Rows of `file`, `block` and `line`, and what turns their lines into text."""

    rows: DataFrame
    decoder: Callable[[pa.Array], pa.Array]


def _lines(spark: SparkSession, listing: Listing, name: str, encoding: str) -> _Lines:
    """Let Spark cut the files into lines, unless that would cut through characters or through quoted fields."""
    if decode.is_wide(encoding):
        return _whole_files(spark, listing, name, encoding)
    rows = listing.read_without_partitions(spark.read.format("text")).select(
        F.col("_metadata.file_path").alias("file"),
        F.col("_metadata.file_block_start").alias("block"),
        F.substring(F.col("value").cast("binary"), 1, limits.LONGEST_LINE + 1).alias("line"),
    )
    # Spark unpacks only by a file's name.
    if any(bytes(line).startswith(decode.GZIP) for (line,) in rows.select(F.substring("line", 1, 2)).head(1)):
        return _whole_files(spark, listing, name, encoding)
    if _has_an_open_quote(rows):
        # In a file that is too large for one task, the lines of such a field are reported as malformed.
        with suppress(InputError):
            return _whole_files(spark, listing, name, encoding)
    return _Lines(rows, partial(decode.decode_lines, encoding=encoding))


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


def _sniff_files(lines: _Lines, name: str, sniff: Sniffer) -> dict[str, Dialect]:
    """Return the dialect of each file that is not blank."""
    decoded = lines.decoder

    def sniffed(batches: Batches) -> Batches:
        for (file, _), parts in _by_block(batches, name):
            with _decoding(name, file):
                found = sniff(_first_lines(map(decoded, parts)))
            yield pa.record_batch([[file], [pickle.dumps(found)]], names=["file", "found"])

    rows = lines.rows.where(F.col("block") == 0).mapInArrow(sniffed, "file string, found binary").collect()
    return {file: dialect for file, found in sorted(rows) if (dialect := pickle.loads(found))}


def _first_lines(parts: Iterator[pa.Array]) -> list[str]:
    every_line = (line.as_py() for part in parts for line in part)
    first = list(itertools.islice(every_line, _FIRST_LINES))
    while not "".join(first[-_FIRST_LINES:]).strip() and (more := list(itertools.islice(every_line, _FIRST_LINES))):
        first += more
    return first


def _has_an_open_quote(lines: DataFrame) -> bool:
    """Return whether any line, however late in its file, ends inside a quoted field."""
    text = F.decode("line", "ISO-8859-1")
    odd = lines.where(F.contains("line", F.lit(b'"'))).where(F.regexp_count(text, F.lit('"')) % 2 == 1)
    suspects = odd.where(text.rlike(quoting.STARTS_A_QUOTED_FIELD)).select(text).head(_SUSPECTED_LINES)
    return len(suspects) == _SUSPECTED_LINES or any(quoting.leaves_a_quote_open(line) for (line,) in suspects)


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


def _whole_files(spark: SparkSession, listing: Listing, name: str, encoding: str) -> _Lines:
    """Return the lines of files that are each read and decoded whole by one task."""

    def split(batches: Batches) -> Batches:
        for batch in batches:
            for file, content in zip(batch["path"].to_pylist(), batch["content"], strict=True):
                with _decoding(name, file):
                    records = quoting.records(decode.decode(_unpacked(content.as_py(), name, _base(file)), encoding))
                    while part := list(itertools.islice(records, _LINES_AT_ONCE)):
                        columns = [[file] * len(part), [0] * len(part), pa.array(part).cast(pa.binary())]
                        yield pa.record_batch(columns, names=["file", "block", "line"])

    files = listing.read_without_partitions(spark.read.format("binaryFile"))
    size, largest = files.selectExpr("max(length)", "max_by(path, length)").collect()[0]
    limits.require_small(size, name, _base(largest))
    rows = files.select("path", "content").mapInArrow(split, "file string, block long, line binary")
    return _Lines(rows, lambda lines: lines.cast(pa.string()))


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
        raise InputError(
            f"{name}: {_base(file)} cannot be decoded: {error}. Name its encoding with --encoding, such as cp1252 or "
            "utf-16, or save it as UTF-8."
        ) from None
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{name}: {_base(file)} is gzip that is cut short or damaged: {error}.") from None
    except InputError as error:
        raise InputError(
            str(error) if str(error).startswith(name) else f"{name}: cannot read {_base(file)}: {error}"
        ) from None


def _base(file: str) -> str:
    return file.rsplit("/", 1)[-1]
