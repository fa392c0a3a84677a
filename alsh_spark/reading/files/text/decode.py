"""From bytes to text, in one strict call. The encoding is never guessed."""

import pyarrow as pa
import pyarrow.compute as pc

UTF_8 = "utf-8"
GZIP = b"\x1f\x8b"
_BYTE_ORDER_MARK = "\ufeff"


def decode(data: bytes, encoding: str) -> str:
    """Return bytes as text, or raise `UnicodeError`."""
    return data.decode(encoding).removeprefix(_BYTE_ORDER_MARK)


def decode_lines(lines: pa.Array, encoding: str) -> pa.Array:
    """Return an array of lines as text, or raise `UnicodeError`. Files that were joined may each have a mark."""
    whole = pc.binary_join(pa.ListArray.from_arrays([0, len(lines)], lines), pa.scalar(b"\n"))[0].as_py()
    texts = pc.split_pattern(pa.array([whole.decode(encoding)]), "\n").flatten()
    return pc.utf8_ltrim(texts, _BYTE_ORDER_MARK)


def is_wide(encoding: str) -> bool:
    """Return whether a line break is more than its one byte, as in UTF-16, so that Spark cannot cut the lines."""
    return not "a\n".encode(encoding).endswith(b"a\n")
