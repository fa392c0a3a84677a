"""Cutting lines into fields. Every line becomes a row, is blank, or is reported as malformed. None just vanishes."""

import json
import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from alsh_spark.reading.files.limits import json_value
from alsh_spark.reading.files.text.dialect import NETFLIX_HEADING, Dialect, is_number
from alsh_spark.reading.files.text.quoting import split_fields, split_leniently

SCHEMA = "fields array<string>, malformed string"

_FIELDS = pa.list_(pa.string())
_SHOWN = 80


class LineSplitter:
    """Cuts the lines of one file, or of one block of a file, into fields. The lines must be given in order."""

    def __init__(self, dialect: Dialect, is_start: bool, heading: str | None = None) -> None:
        self._dialect = dialect
        self._to_skip = dialect.skip if is_start else 0
        self._heading = heading
        """A Netflix Prize file's current `movie:` line."""

    def cut(self, lines: pa.Array) -> pa.RecordBatch:
        """Return rows of `SCHEMA`. A row has either its fields, or the start of its malformed line."""
        skipped = min(self._to_skip, len(lines))
        self._to_skip -= skipped
        lines = lines[skipped:]
        blank = rf'^(\s|\x1a|""|{re.escape(self._dialect.delimiter.strip() or ",")})*$'
        lines = lines.filter(pc.invert(pc.match_substring_regex(lines, blank)))
        if self._dialect.kind == "json":
            fields = pa.array([self._json_fields(line) for line in lines.to_pylist()], _FIELDS)
        elif self._dialect.kind in ("lists", "word2vec"):
            fields = pc.split_pattern(lines, "\n", max_splits=0)
        else:
            lines = self._with_movies(lines) if self._dialect.kind == "netflix" else lines
            lines, fields = self._without_headers(lines, self._delimited_fields(lines))
        malformed = pc.if_else(fields.is_null(), pc.utf8_slice_codeunits(lines, 0, _SHOWN), None)
        return pa.record_batch([fields, malformed], names=["fields", "malformed"])

    def _with_movies(self, lines: pa.Array) -> pa.Array:
        """Put the current movie before each line of a Netflix Prize file, and drop the lines that name the movies."""
        headings = pc.struct_field(pc.extract_regex(lines, NETFLIX_HEADING.replace("(", "(?P<id>")), [0])
        movies = pc.fill_null_forward(pa.concat_arrays([pa.array([self._heading], pa.string()), headings]))
        self._heading = movies[-1].as_py()
        joined = pc.binary_join_element_wise(movies[1:].fill_null(""), lines, self._dialect.delimiter)
        return joined.filter(headings.is_null())

    def _delimited_fields(self, lines: pa.Array) -> pa.Array:
        """Split plain lines with Arrow, and only those with quotes or brackets in Python."""
        delimiter = self._dialect.delimiter
        width = len(self._dialect.names)
        split = pc.split_pattern(lines, delimiter)
        fields = pa.ListArray.from_arrays(split.offsets, pc.utf8_trim_whitespace(split.flatten()))
        is_plain = pc.and_(
            pc.equal(pc.list_value_length(fields), width), pc.invert(pc.match_substring_regex(lines, r'["\[]'))
        )
        others = np.flatnonzero(~is_plain.to_numpy(zero_copy_only=False))
        if not len(others):
            return fields
        parsed = [self._quoted_fields(line) for line in lines.take(others).to_pylist()]
        places = np.arange(len(lines))
        places[others] = len(lines) + np.arange(len(others))
        return pa.concat_arrays([fields, pa.array(parsed, _FIELDS)]).take(places)

    def _quoted_fields(self, line: str) -> list[str] | None:
        """Return the fields of a line with quotes. A stray one may stand in a text, but never in a number."""
        dialect = self._dialect
        if fields := split_fields(line, dialect.delimiter, len(dialect.names)):
            return self._fitted(fields)
        fields = self._fitted(split_leniently(line, dialect.delimiter, dialect.is_quoted))
        examples = zip(fields or (), dialect.example, strict=False)
        is_in_a_number = any('"' in field and (is_number(example) or "[" in field[:2]) for field, example in examples)
        return None if is_in_a_number else fields

    def _fitted(self, fields: list[str] | None) -> list[str] | None:
        """Pad or cut a row to the header's width, or return None if that would lose or invent a value.

        Spreadsheets add and drop empty fields at the end of a row, where the header has no name.
        """
        names = self._dialect.names
        if fields is None or any(fields[len(names) :]):
            return None
        if len(fields) < len(names) and (not self._dialect.has_header or any(names[len(fields) :])):
            return None
        return (fields + [""] * len(names))[: len(names)]

    def _without_headers(self, lines: pa.Array, fields: pa.Array) -> tuple[pa.Array, pa.Array]:
        """Drop the copies of the header that remain where files were joined end to end."""
        if not self._dialect.has_header:
            return lines, fields
        is_row = pc.not_equal(pc.binary_join(fields, "\n"), "\n".join(self._dialect.names)).fill_null(True)
        return lines.filter(is_row), fields.filter(is_row)

    def _json_fields(self, line: str) -> list[str | None] | None:
        row = json_value(line)
        return [_json_field(row.get(name)) for name in self._dialect.names] if isinstance(row, dict) else None


def _json_field(value: Any) -> str | None:
    return value if value is None or isinstance(value, str) else json.dumps(value, ensure_ascii=False)
