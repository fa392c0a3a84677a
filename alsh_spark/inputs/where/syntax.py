"""Cutting the SQL of `where` into conditions on one table and comparisons between the two.

Only the outer structure is parsed. Each side of a comparison stays text, which Spark evaluates.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from alsh_spark.core.data.terms import AVOIDS, OVERLAPS
from alsh_spark.errors import SettingsError

USER, ITEM = "user", "item"

_TOKEN = re.compile(
    r"""--[^\n]*|/\*.*?\*/|[rR]'[^']*'|[rR]"[^"]*"|'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|`(?:[^`]|``)*`"""
    r"|\w+|<=>|->|<<|>>>?|<=|>=|<>|!=|==|\S",
    re.DOTALL,
)
_OPENING, _CLOSING = ("(", "[", "CASE"), (")", "]", "END")
_SPELLINGS = {"<": "<", "<=": "<=", "=": "=", "==": "=", "<>": "<>", "!=": "<>", ">=": ">=", ">": ">"}
_MIRRORED = {"<": ">", "<=": ">=", ">=": "<=", ">": "<"}
# These bind no tighter than a comparison, so those outside all brackets tell the form of a term.
_LOOSE_WORDS = {"BETWEEN", "AND", "OR", "NOT", "!", "IS", "IN", "LIKE", "ILIKE", "RLIKE", "REGEXP", "<=>"}
_LIST_FUNCTIONS = ("ARRAY_CONTAINS", "ARRAYS_OVERLAP")
_FORMS = (
    "A term that names both tables must be `a < b` with one of <, <=, =, <>, !=, >= and >, or `a BETWEEN b AND c`, or "
    "array_contains(a, b) or arrays_overlap(a, b), with or without NOT. Each of a, b and c may name only one table. "
    "Terms are joined by AND."
)


@dataclass(frozen=True)
class Operand:
    """An expression on the columns of one table."""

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
class _Token:
    start: int
    end: int
    word: str
    """In capitals. A name that follows a dot starts with that dot, so that `item.end` is no keyword."""


@dataclass(frozen=True)
class _Span:
    """Some tokens in a row, of the text `whole`."""

    whole: str
    tokens: list[_Token]

    @classmethod
    def of(cls, text: str) -> "_Span":
        tokens: list[_Token] = []
        for found in _TOKEN.finditer(text):
            if not found[0].startswith(("--", "/*")):
                dot = "." if tokens and tokens[-1].word == "." else ""
                tokens.append(_Token(*found.span(), dot + found[0].upper()))
        return cls(text, tokens)

    @property
    def text(self) -> str:
        return self.whole[self.tokens[0].start : self.tokens[-1].end] if self.tokens else ""

    def part(self, start: int, end: int | None = None) -> "_Span":
        return _Span(self.whole, self.tokens[start:end])

    def outer_words(self) -> list[tuple[int, str]]:
        """Return the place and the word of each token that is inside no brackets and no CASE."""
        words = []
        depth = 0
        for place, token in enumerate(self.tokens):
            depth -= token.word in _CLOSING
            if depth < 0 or token.word in ("'", '"', "`"):
                break
            if depth == 0:
                words.append((place, token.word))
            depth += token.word in _OPENING
        else:
            if depth == 0:
                return words
        raise SettingsError(f"where: a bracket, a quote or a CASE is not closed in {self.text!r}.")

    def unwrapped(self) -> "_Span":
        """Return the span without any brackets that hold all of it."""
        return self.part(1, -1).unwrapped() if [word for _, word in self.outer_words()] == ["(", ")"] else self

    def cut_at(self, places: list[int]) -> list["_Span"]:
        return [self.part(start + 1, end) for start, end in zip([-1, *places], [*places, None], strict=True)]

    def references(self) -> Iterator[tuple[int, int, str, str]]:
        """Yield the start, the end, the table and the column of each `table.column`."""
        for table, dot, column in zip(self.tokens, self.tokens[1:], self.tokens[2:], strict=False):
            if dot.word == "." and (name := table.word.strip("`").lower()) in (USER, ITEM):
                written = self.whole[column.start : column.end]
                yield table.start, column.end, name, re.sub("^`|`$", "", written).replace("``", "`")

    def tables(self) -> set[str]:
        return {table for _, _, table, _ in self.references()}


def parse(where: str) -> list[Operand | Comparison]:
    """Return the parts that AND joins. An `Operand` among them is a condition on its table alone."""
    return [part for term in _terms(_Span.of(where)) for part in _parts_of(term)]


def columns_named(where: str | None, table: str) -> list[str]:
    """Return the columns of one table that `where` names."""
    return list(dict.fromkeys(column for _, _, own, column in _Span.of(where or "").references() if own == table))


def with_columns(sql: str, column_sql: Callable[[str], str]) -> str:
    """Replace each `table.column` by what `column_sql` returns for the column."""
    for start, end, _, column in reversed(list(_Span.of(sql).references())):
        sql = sql[:start] + column_sql(column) + sql[end:]
    return sql


def _terms(span: _Span) -> Iterator[_Span]:
    span = span.unwrapped()
    if not span.tokens:
        raise SettingsError(f"where: a term is missing in {span.whole!r}.")
    words = span.outer_words()
    joints = []
    open_betweens = 0
    for place, word in words:
        if word == "AND" and not open_betweens:
            joints.append(place)
        open_betweens = max(0, open_betweens + (word == "BETWEEN") - (word == "AND"))
    if not joints or any(word == "OR" for _, word in words):
        yield span
        return
    for part in span.cut_at(joints):
        yield from _terms(part)


def _parts_of(term: _Span) -> list[Operand | Comparison]:
    if len(term.tables()) < 2:
        return [_operand(term, term)]
    if (on_lists := _on_lists(term, term, is_negated=False)) is not None:
        return [on_lists]
    joints = [(place, word) for place, word in term.outer_words() if word in _SPELLINGS or word in _LOOSE_WORDS]
    operands = term.cut_at([place for place, _ in joints])
    words = [word for _, word in joints]
    if len(words) == 1 and words[0] in _SPELLINGS:
        return [_compared(term, operands[0], _SPELLINGS[words[0]], operands[1])]
    if words == ["BETWEEN", "AND"]:
        return [_compared(term, operands[0], ">=", operands[1]), _compared(term, operands[0], "<=", operands[2])]
    raise _unsupported(term)


def _on_lists(term: _Span, span: _Span, is_negated: bool) -> Comparison | None:
    span = span.unwrapped()
    words = [word for _, word in span.outer_words()]
    if words[:1] in (["NOT"], ["!"]):
        return _on_lists(term, span.part(1), not is_negated)
    if words[1:] != ["(", ")"] or words[0] not in _LIST_FUNCTIONS:
        return None
    inside = span.part(2, -1)
    arguments = inside.cut_at([place for place, word in inside.outer_words() if word == ","])
    if len(arguments) != 2:
        raise _unsupported(term)
    other = _operand(term, arguments[1], is_element=words[0] == "ARRAY_CONTAINS")
    return Comparison(term.text, _operand(term, arguments[0]), AVOIDS if is_negated else OVERLAPS, other)


def _compared(term: _Span, left: _Span, operator: str, right: _Span) -> Operand | Comparison:
    first, second = _operand(term, left), _operand(term, right)
    tables = left.tables() | right.tables()
    if len(tables) == 2:
        return Comparison(term.text, first, operator, second)
    return Operand(min(tables, default=USER), f"{first.sql} {operator} {second.sql}")


def _operand(term: _Span, span: _Span, is_element: bool = False) -> Operand:
    """Return an expression on one table. One that names no column is taken as the user's."""
    if len(span.tables()) > 1 or not span.tokens:
        raise _unsupported(term)
    return Operand(min(span.tables(), default=USER), span.text, is_element)


def _unsupported(term: _Span) -> SettingsError:
    return SettingsError(f"where: the term `{term.text}` cannot be applied inside the search. {_FORMS}")
