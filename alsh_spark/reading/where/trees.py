"""Spark SQL as sqlglot's trees, and back. Only the driver imports this, and only for a job with `where`."""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any, ClassVar

import sqlglot
from sqlglot import exp
from sqlglot.dialects.spark import Spark

from alsh_spark.errors import SettingsError

TABLES = ("user", "item")
Tree = Any

_CLOCKS = (exp.CurrentDate, exp.CurrentTimestamp, exp.CurrentTime, exp.Localtimestamp)
_CLOCK_FUNCTIONS = ("now", "curdate", "current_date", "current_timestamp", "localtimestamp", "unix_timestamp")
_RANDOM_FUNCTIONS = ("rand", "randn", "random", "randstr", "uniform", "uuid", "shuffle", "monotonically_increasing_id")
# All else may raise an error on some row, as a division or a cast does in ANSI mode.
_SAFE = (
    exp.Column,
    exp.Identifier,
    exp.Literal,
    exp.Boolean,
    exp.Null,
    exp.Paren,
    exp.Not,
    exp.Connector,
    exp.Predicate,
)


class _AsWritten(Spark):
    """Knows no function, so that each is written again just as it was given."""

    class Parser(Spark.Parser):  # type: ignore[misc, valid-type]
        FUNCTIONS: ClassVar[dict[str, Any]] = {}


@lru_cache
def tree_of(sql: str) -> Tree:
    """Parse one expression, or raise `SettingsError`. The tree is shared, and must not be changed."""
    try:
        tree = sqlglot.parse_one(sql, dialect=_AsWritten, into=exp.Condition)
    except (sqlglot.errors.SqlglotError, RecursionError) as error:
        if "recursion depth" in str(error):
            raise SettingsError(
                "where: it is nested too deeply. Leave out the brackets that it does not need."
            ) from None
        (found, *_) = getattr(error, "errors", None) or [{}]
        place = f" near {found['highlight']!r}" if found.get("highlight") else ""
        raise SettingsError(
            f"where: {sql[:200]!r} is no condition in SQL. Something is missing or is not closed{place}."
        ) from None
    for call in _calls(tree, _RANDOM_FUNCTIONS):
        raise SettingsError(
            f"where: `{text_of(call)}` gives another value each time, so no list could be checked. Use a hash of the "
            "ids, or store the random values in a column."
        )
    return tree


def text_of(tree: Tree) -> str:
    """Return a tree as Spark SQL."""
    return str(tree.sql(dialect=_AsWritten, normalize_functions=False, comments=False))


def references(tree: Tree) -> Iterator[tuple[Tree, str, list[str]]]:
    """Yield each `table.column.field` as its node, its table, and its names after the table's."""
    for column in tree.find_all(exp.Column, bfs=False):
        table, *names = (part.name for part in column.parts)
        if names and table.lower() in TABLES:
            yield column, table.lower(), names


def with_columns(tree: Tree, column_sql: Callable[[list[str]], str]) -> str:
    """Return a tree as SQL, with what `column_sql` makes of the names of each reference in its place."""
    holder = exp.Paren(this=tree.copy())
    for column, _, names in list(references(holder)):
        column.replace(exp.Var(this=column_sql(names)))
    return text_of(holder)


def reads_the_clock(tree: Tree) -> bool:
    """Return whether an expression's value depends on when it is worked out."""
    return bool(tree.find(*_CLOCKS)) or any(not call.expressions for call in _calls(tree, _CLOCK_FUNCTIONS))


def may_fail(tree: Tree) -> bool:
    """Return whether Spark could raise an error on some row."""
    return not all(isinstance(node, _SAFE) for node in tree.walk())


def first_arguments(tree: Tree, functions: tuple[str, ...]) -> list[list[str]]:
    """Return the names of each reference that is the first argument of one of these functions."""
    firsts = [call.expressions[0] for call in _calls(tree, functions) if call.expressions]
    return [names for column, _, names in references(tree) if any(column is first for first in firsts)]


def _calls(tree: Tree, functions: tuple[str, ...]) -> Iterator[Tree]:
    return (call for call in tree.find_all(exp.Anonymous) if call.name.lower() in functions)
