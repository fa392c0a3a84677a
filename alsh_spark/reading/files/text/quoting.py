"""Quotes in delimited text: which lines make one row, and which characters make one field.

Writers put a quote inside a field in one of four ways: doubled, behind a backslash, as it is between the field's own
quotes, or with no quoting at all.
"""

import re
from collections.abc import Iterator
from functools import cache

from alsh_spark.errors import InputError

DELIMITERS = ("::", "\t", ";", ",", "|", " ")
"""In order of preference: a comma may also be a decimal mark, and a space may be anywhere."""

_DOUBLED = r'[^"]*(?:""[^"]*)*'
_BACKSLASHED = r'[^"\\]*(?:\\.[^"\\]*)*'
# The first quote inside must open something. In `"Blue" and "Red"`, no quote belongs to the field.
_UNESCAPED = r'[^"]*|(?:[^"]*\s)?".*?'

_LINE = re.compile(r"([^\r\n]*)(?:\r\n|\r|\n|$)")
STARTS_A_QUOTED_FIELD = r'(?:^|[,;\t|]|::)\s*"'
_OPEN_QUOTE = re.compile(STARTS_A_QUOTED_FIELD + r'(?:[^"]|"")*$')
_ESCAPED_QUOTE = re.compile(r'\\"(?![,;\t|]|::|$)')
_CLOSES_A_FIELD = re.compile(r'[^"]*"(?:[,;\t|][^"]*)?')
_MOST_LINES_IN_A_FIELD = 10_000


def split_fields(line: str, delimiter: str, width: int | None = None) -> list[str] | None:
    """Return a line's fields, or None if its quotes are broken. A reading with `width` fields is preferred.

    Space around an unquoted field is dropped, and a [bracketed list] is one field even without quotes.
    """
    styles = [_BACKSLASHED, _DOUBLED] if '\\"' in line else [_DOUBLED, _BACKSLASHED] if "\\" in line else [_DOUBLED]
    readings = [fields for style in styles if (fields := _fields(line, delimiter, style))]
    return next((fields for fields in readings if len(fields) == width), readings[0] if readings else None)


def split_leniently(line: str, delimiter: str, is_quoted: bool) -> list[str] | None:
    """Return the fields of a line whose quotes are not escaped. Unless the file `is_quoted`, they may be plain text."""
    fields = _fields(line, delimiter, _UNESCAPED)
    return fields if fields or is_quoted else [field.strip() for field in line.split(delimiter)]


def relies_on_quotes(lines: list[str], delimiter: str) -> bool:
    """Return whether these lines show that their writer quotes fields: most have a quoted one, or one needs it."""
    quoted = [(line, fields) for line in lines if '"' in line and (fields := split_fields(line, delimiter))]
    changed = [fields for line, fields in quoted if fields != [field.strip() for field in line.split(delimiter)]]
    needs_quotes = any(mark in field for fields in changed for field in fields for mark in (delimiter, '"', "\n"))
    return needs_quotes or 2 * len(changed) > len(lines)


def _fields(line: str, delimiter: str, style: str) -> list[str] | None:
    fields = []
    place = 0
    line = line.strip() if delimiter == " " else line
    while match := _field_pattern(delimiter, style).match(line, place):
        in_quotes, bare, end = match.groups()
        field = bare.strip() if in_quotes is None else in_quotes
        if style == _BACKSLASHED:
            field = re.sub(rf'\\(["\\]|{re.escape(delimiter)})', r"\1", field)
        fields.append(field.replace('""', '"') if style == _DOUBLED and in_quotes else field)
        if not end:
            return fields
        place = match.end()
    return None


@cache
def _field_pattern(delimiter: str, style: str) -> re.Pattern[str]:
    end = " +" if delimiter == " " else re.escape(delimiter)
    pad = "" if delimiter == " " else " *" if delimiter == "\t" else r"\s*"
    character = r"(?:\\.|[^\\]|\\\Z)" if style == _BACKSLASHED else "."
    return re.compile(rf'{pad}(?:"({style})"{pad}|(\[[^\]]*\]{pad}|(?!\s*"){character}*?|))({end}|\Z)', re.DOTALL)


def records(text: str) -> Iterator[str]:
    """Yield the lines of a text. Lines that belong to one quoted field are yielded together."""
    held: list[str] = []
    previous = ""
    for match in _LINE.finditer(text):
        line = match.group(1)
        if len(held) == 1 and _are_two_rows(held[0], line, previous):
            if _CLOSES_A_FIELD.fullmatch(line):
                raise InputError(
                    f"the lines {held[0][:60]!r} and {line[:60]!r} could be two rows, or one with a line break in "
                    "quotes. Remove that line break, or those quotes."
                )
            yield held.pop()
        if held:
            held.append(line)
            if len(held) > _MOST_LINES_IN_A_FIELD:
                raise InputError(f"the quote in {held[0][:60]!r} is still open after {_MOST_LINES_IN_A_FIELD:,} lines.")
            if _without_escaped_quotes(line).count('"') % 2:
                yield "\n".join(held)
                held = []
        elif leaves_a_quote_open(line):
            held = [line]
        else:
            previous = line or previous
            yield line
    # A quote that never closes spoils its own line, not the ones after it.
    yield from held


def leaves_a_quote_open(line: str) -> bool:
    """Return whether a line ends inside a field that starts with a quote."""
    line = _without_escaped_quotes(line)
    return line.count('"') % 2 == 1 and not line.startswith("{") and bool(_OPEN_QUOTE.search(line))


def _without_escaped_quotes(line: str) -> str:
    # Before a delimiter, a backslash alone proves nothing, since a folder of Windows may end in one.
    return re.sub(r"\\.", "", line) if '\\"' in line and _ESCAPED_QUOTE.search(line) else line


def _are_two_rows(opening: str, line: str, previous: str) -> bool:
    """Return whether a line that leaves a quote open, and the next, each have the shape of the `previous` row."""
    if '"[' in opening:
        return False
    for delimiter in DELIMITERS[:-1]:
        # In prose, a space follows a comma.
        mark = re.escape(delimiter) + ("" if delimiter == "\t" or f"{delimiter} " in _bare(previous) else "(?! )")
        widths = {len(re.findall(mark, text)) for text in (_bare(previous) or opening, opening, _bare(line))}
        if len(widths) == 1 and widths != {0}:
            return (delimiter == "\t" and opening.count('"') == 1) or _start(opening) == _start(line)
    return False


def _bare(line: str) -> str:
    """Return a line without its quoted fields."""
    return re.sub(r'"[^"]*"', "", line)


def _start(line: str) -> tuple[bool, bool]:
    """Return whether a line starts with a quote, and whether its first word holds a digit, as most ids do."""
    return bool(re.match(r'"(?!")', line)), bool(re.match(r'"?[\w-]*\d', line))
