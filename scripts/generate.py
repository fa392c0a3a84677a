"""Write what follows from the declarations in `alsh_spark/config`: the typed keywords, and the manual's tables.

    python -m scripts.generate

A test fails when either is out of date.
"""

import json
import re
import textwrap
from collections.abc import Callable, Iterable
from dataclasses import Field
from pathlib import Path
from typing import Any, get_origin

from alsh_spark.config import jobs, rating_settings, settings
from alsh_spark.config.options import flag, value_type
from alsh_spark.config.signatures import (
    JOB_OPTIONS,
    LAZY_OPTIONS,
    PAIR_OPTIONS,
    QUERY_OPTIONS,
    SEARCH_OPTIONS,
    SETTING_OPTIONS,
    UPDATE_OPTIONS,
)
from alsh_spark.config.subjects import by_subject

ROOT = Path(__file__).parent.parent
KEYWORDS = ROOT / "alsh_spark" / "config" / "keywords.py"
MANUAL = ROOT / "docs" / "settings.md"

_HEADER = '''"""The keyword arguments of the public functions, for editors and type checkers.

`make generate` writes this file from the declarations in `settings.py` and `jobs.py`. Change those, not this.
"""

from collections.abc import Sequence
from typing import Any, Literal, TypedDict

from alsh_spark.config.arguments import Ids, Location, Rows
'''
_RULE_TYPES = {"exclude": "Rows", "allow": "Ids", "deny": "Ids", "candidates": "Rows", "fallback": "Ids"}
_RULE_TYPES |= {"user_details": "Rows", "item_details": "Rows", "lists": "Rows"}
_RULE_TYPES |= {"als_model": "Any"}
_PATHS = ("output", "report", "html")
# Each function has parameters of its own for these.
_POSITIONAL = ("k", "users", "items", "index")


def keywords() -> str:
    """Return the source of `keywords.py`."""
    fixed = [option for option in SEARCH_OPTIONS if option not in QUERY_OPTIONS]
    rules = [option for option in JOB_OPTIONS if option.name in (*settings.RULE_INPUTS, "layout")]
    of_queries = [option for option in QUERY_OPTIONS if option not in LAZY_OPTIONS]
    of_pairs = [option for option in PAIR_OPTIONS if option.name != "min_score"]
    of_jobs = [option for option in JOB_OPTIONS if option not in SEARCH_OPTIONS]
    classes = [
        _typed_dict("UpdateKeywords", "TypedDict", "The settings that an update may choose.", UPDATE_OPTIONS),
        _typed_dict("LazyKeywords", "TypedDict", "The settings of a query that runs no Spark job.", LAZY_OPTIONS),
        _typed_dict("QueryKeywords", "LazyKeywords", "The settings that a query of an index may choose.", of_queries),
        _typed_dict("SearchKeywords", "QueryKeywords", "All settings of a search.", fixed),
        _typed_dict("ModelKeywords", "SearchKeywords", "The settings and rules of the MLlib functions.", rules),
        _typed_dict(
            "PairKeywords", "TypedDict", "The settings of the joins, of which `similar_pairs` takes all.", of_pairs
        ),
        _typed_dict("PublishKeywords", "SearchKeywords", "The options of `publish`.", of_jobs),
    ]
    return "\n\n".join([_HEADER, *classes])


def _typed_dict(name: str, base: str, doc: str, options: Iterable[Field[Any]]) -> str:
    lines = [f"class {name}({base}, total=False):", f'    """{doc}"""', ""]
    for option in options:
        if option.name not in _POSITIONAL:
            lines.append(f"    {option.name}: {_annotation(option)}")
            doc_lines = textwrap.wrap(f'"""{_described(option)}"""', 116)
            lines += [f"    {line}" for line in doc_lines]
    return "\n".join(lines) + "\n"


def _described(option: Field[Any]) -> str:
    """Return an option's meaning, choices and default, as sentences."""
    sentences = [option.metadata["doc"]]
    if option.metadata["choices"]:
        sentences.append("One of " + ", ".join(map(repr, option.metadata["choices"])))
    if option.default not in (None, ()):
        sentences.append(f"Default: {option.default!r}")
    return ". ".join(sentences) + "."


def _annotation(option: Field[Any]) -> str:
    if get_origin(option.type) is tuple:
        return "str | Sequence[str]"
    if option.name in _RULE_TYPES:
        kind = _RULE_TYPES[option.name]
    elif option.name in _PATHS:
        kind = "Location"
    elif option.metadata["choices"]:
        kind = f"Literal{json.dumps(option.metadata['choices'])}"
    else:
        kind = value_type(option).__name__
    return f"{kind} | None" if option.default is None else kind


def manual() -> str:
    """Return `docs/settings.md`, with fresh tables after each comment that names a class of options."""

    def own_options(marker: re.Match[str]) -> str:
        options = (vars(settings) | vars(rating_settings) | vars(jobs))[marker[1]]
        inherited = [name for base in options.__bases__ for name in base.names()]
        own = [option for option in options.declared() if option.name not in inherited]
        return f"<!-- options of {marker[1]} -->\n\n{_table(own, flag)}"

    subjects = by_subject([*jobs.RecommendJob.declared(), *SETTING_OPTIONS])
    tables = "\n".join(f"### {subject}\n\n{_table(own, str)}" for subject, own in subjects.items())
    text = re.sub(r"<!-- options of (\w+) -->\n(?:\n(?:\|.*\n)+)?", own_options, MANUAL.read_text())
    return re.sub(r"(?s)(<!-- by subject -->\n).*(<!-- end -->)", lambda both: f"{both[1]}\n{tables}\n{both[2]}", text)


def _table(options: Iterable[Field[Any]], spell: Callable[[str], str]) -> str:
    rows = ["| Name | Default | Meaning |", "| --- | --- | --- |"]
    for option in options:
        default = "" if option.default is False or option.default in (None, ()) else f"`{option.default}`"
        choices = ", ".join(f"`{choice}`" for choice in option.metadata["choices"])
        meaning = option.metadata["doc"] + (f". One of {choices}" if choices else "")
        rows.append(f"| `{spell(option.name)}` | {default} | {meaning} |")
    return "\n".join(rows) + "\n"


if __name__ == "__main__":
    KEYWORDS.write_text(keywords())
    MANUAL.write_text(manual())
