"""Fitting a message's advice to the command or the function that shows it.

Readers and checks are shared, and advise the flags of the commands that use them most.
"""

import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager

from alsh_spark.config.options import flag
from alsh_spark.errors import AlshError

# The caller's own text stands in quotes, and is left alone.
_QUOTED = r"""(?<!\w)(?:'[^']*'|"[^"]*")"""
_FLAG = re.compile(r"(?<![^\s(])--[a-z][\w-]*")


def fitted(message: str, options: Collection[str]) -> str:
    """Return a message without the advice that needs other options than these. Its first sentence always stays."""
    flags = set(map(flag, options))

    def is_usable(text: str) -> bool:
        return set(_FLAG.findall(re.sub(_QUOTED, "", text))) <= flags

    cause, *sentences = _split(message, r"(?<=[.?]) (?=[A-Z])")
    kept = [cause]
    for sentence in sentences:
        ways = _split(sentence.removesuffix("."), ", or ")
        usable = ", or ".join(filter(is_usable, ways))
        if usable:
            kept.append(sentence if is_usable(sentence) else f"{usable[0].upper()}{usable[1:]}.")
    return " ".join(kept)


@contextmanager
def advising_only(options: Collection[str]) -> Iterator[None]:
    """Fit the advice of any error of this package that the block raises."""
    try:
        yield
    except AlshError as error:
        error.args = (fitted(str(error), options),)
        raise


def _split(text: str, pattern: str) -> list[str]:
    cuts = [match.span(1) for match in re.finditer(f"{_QUOTED}|({pattern})", text) if match[1]]
    bounds = [0, *(place for cut in cuts for place in cut), len(text)]
    return [text[start:end] for start, end in zip(bounds[::2], bounds[1::2], strict=True)]
