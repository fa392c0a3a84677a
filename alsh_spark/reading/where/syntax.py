"""`where` as a tree, whose leaves are conditions on one table and comparisons between the two.

Each operand stays SQL, which Spark evaluates.
"""

import importlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from alsh_spark.core.data.terms import AVOIDS, OVERLAPS
from alsh_spark.errors import AlshError, SettingsError

USER, ITEM = "user", "item"

_OPERATORS = {"lt": "<", "lte": "<=", "eq": "=", "neq": "<>", "gte": ">=", "gt": ">"}
_MIRRORED = {"<": ">", "<=": ">=", ">=": "<=", ">": "<"}
_FORMS = (
    "A term that names both tables must be `a < b` with one of <, <=, =, <>, !=, >= and >, or `a BETWEEN b AND c`, or "
    "array_contains(a, b) or arrays_overlap(a, b), with or without NOT. Each of a, b and c may name only one table. "
    "Terms are joined by AND."
)
_OF_THE_CLOCK = " An index reads the clock at each query, so the clock counts as a column of the user."


@dataclass(frozen=True)
class Operand:
    """An expression on the columns of one table. As a leaf of the tree, it is a condition."""

    table: str
    sql: str
    is_element: bool = False
    """Whether it is the single value that `array_contains` looks for."""


@dataclass(frozen=True)
class Comparison:
    """`left operator right`, where the two are on different tables. `term` is the text that it came from."""

    term: str
    left: Operand
    operator: str
    right: Operand

    def starting_with(self, table: str) -> "Comparison":
        """Return the same comparison with this table's operand on the left."""
        if self.left.table == table:
            return self
        return Comparison(self.term, self.right, _MIRRORED.get(self.operator, self.operator), self.left)


@dataclass(frozen=True)
class AllOf:
    """Parts that are joined by AND. It is the only inner node so far."""

    parts: tuple[Operand | Comparison, ...] = ()


@lru_cache
def parse(where: str | None, is_for_an_index: bool = False) -> AllOf:
    """Return the tree of a rule, or raise `SettingsError`."""
    if where is None:
        return AllOf()
    reader = _TermReader(is_for_an_index)
    return AllOf(tuple(part for term in _terms(trees().tree_of(where)) for part in reader.parts_of(term)))


def columns_named(where: str | None, table: str) -> list[str]:
    """Return the columns of one table that `where` names."""
    found = () if where is None else trees().references(trees().tree_of(where))
    return list(dict.fromkeys(names[0] for _, own_table, names in found if own_table == table))


def with_columns(sql: str, column_sql: Callable[[list[str]], str]) -> str:
    """Return SQL in brackets, with each `table.column.field` replaced by what `column_sql` makes of its names."""
    return str(trees().with_columns(trees().tree_of(sql), column_sql))


def trees() -> Any:
    """Return the module that needs sqlglot. Executors import this one, and need not have that library."""
    try:
        return importlib.import_module("alsh_spark.reading.where.trees")
    except ModuleNotFoundError as error:
        raise AlshError(f"where needs the package {error.name} on the driver. Install it.") from None


def _terms(tree: Any) -> Iterator[Any]:
    tree = tree.unnest()
    if tree.key != "and":
        yield tree
        return
    for part in tree.flatten():
        yield from _terms(part)


@dataclass(frozen=True)
class _TermReader:
    """Brings a term to one of the forms that the search can apply."""

    is_clock_the_users: bool

    def parts_of(self, term: Any) -> list[Operand | Comparison]:
        if len(self._tables(term)) < 2:
            return [self._operand(term, term)]
        if term.key in _OPERATORS:
            return [self._compared(term, term.this, _OPERATORS[term.key], term.expression)]
        if term.key == "between":
            low, high = term.args["low"], term.args["high"]
            return [self._compared(term, term.this, ">=", low), self._compared(term, term.this, "<=", high)]
        call, is_negated = term, False
        while call.key == "not":
            call, is_negated = call.this.unnest(), not is_negated
        function = call.name.lower() if call.key == "anonymous" and len(call.expressions) == 2 else ""
        if function not in ("array_contains", "arrays_overlap"):
            raise self._unsupported(term)
        lists = self._operand(term, call.expressions[0])
        other = self._operand(term, call.expressions[1], is_element=function == "array_contains")
        return [Comparison(trees().text_of(term), lists, AVOIDS if is_negated else OVERLAPS, other)]

    def _compared(self, term: Any, left: Any, operator: str, right: Any) -> Operand | Comparison:
        first, second = self._operand(term, left), self._operand(term, right)
        tables = self._tables(left) | self._tables(right)
        if len(tables) == 2:
            return Comparison(trees().text_of(term), first, operator, second)
        return Operand(min(tables, default=USER), f"{first.sql} {operator} {second.sql}")

    def _operand(self, term: Any, tree: Any, is_element: bool = False) -> Operand:
        """Return an expression on one table. One that names no column is taken as the user's."""
        if len(tables := self._tables(tree)) > 1:
            raise self._unsupported(term)
        return Operand(min(tables, default=USER), trees().text_of(tree), is_element)

    def _tables(self, tree: Any) -> set[str]:
        named = {table for _, table, _ in trees().references(tree)}
        return named | {USER} if self.is_clock_the_users and trees().reads_the_clock(tree) else named

    def _unsupported(self, term: Any) -> SettingsError:
        why = _OF_THE_CLOCK if self.is_clock_the_users and trees().reads_the_clock(term) else ""
        return SettingsError(
            f"where: the term `{trees().text_of(term)}` cannot be applied inside the search. {_FORMS}{why}"
        )
