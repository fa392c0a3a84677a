"""From bytes to lines of text, in whichever common encoding a file has."""

import codecs
import re
from contextlib import suppress

from alsh_spark.inputs.files.text.quoting import leaves_a_quote_open

GZIP = b"\x1f\x8b"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Any bytes are valid Latin-1, but Western words have no long runs of accents, nor UTF-8's pairs.
_NOT_LATIN_1 = re.compile(rb"[\x80-\xff]{4}|[\xc2\xc3][\x80-\xbf]|[\x81-\x83][\x40-\xfc]")


def decode(data: bytes) -> str:
    """Return a whole file as text, whether it is UTF-8, UTF-16, UTF-32 or Latin-1."""
    encoding = _wide_encoding(data)
    if encoding:
        return data.decode(encoding).removeprefix("\ufeff")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return "".join(map(decode_line, data.splitlines(keepends=True)))


def decode_line(data: bytes) -> str:
    """Decode a line as UTF-8 if it is valid as that, and else as Latin-1 with the characters that Windows adds."""
    with suppress(UnicodeDecodeError):
        return data.decode("utf-8-sig")
    if _NOT_LATIN_1.search(data):
        raise UnicodeError(f"the line {data.strip()[:60]!r} is neither UTF-8 nor Latin-1")
    with suppress(UnicodeDecodeError):
        return data.decode("cp1252")
    return data.decode("latin-1")


def must_be_read_whole(first_lines: list[bytes]) -> bool:
    """Return whether cutting a file at its newline bytes, as Spark does, would cut through characters or fields."""
    head = b"\n".join(first_lines)
    if head.startswith(GZIP) or _wide_encoding(head):
        return True
    return any(leaves_a_quote_open(decode_line(line)) for line in first_lines)


def _wide_encoding(data: bytes) -> str | None:
    """Return the UTF-16 or UTF-32 encoding that the bytes start in, or None if they are in neither."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:200]
    if head.count(0) * 4 > len(head):
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return None
