"""From the text of `where` to columns of the two sides, which the nodes compare.

A condition on one table blocks the rows that fail it. Both operands of a comparison are cast to the type in which
Spark itself would compare them.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from pyspark.errors import AnalysisException
from pyspark.sql import Column, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from alsh_spark.core.data.terms import AVOIDS, OVERLAPS, Term, item_column, user_column
from alsh_spark.errors import InputError
from alsh_spark.reading.columns import ids
from alsh_spark.reading.where.syntax import ITEM, USER, Comparison, Operand, parse, trees
from alsh_spark.reading.where.tables import Table
from alsh_spark.report_keys import Account

_COMPARABLE = (T.NumericType, T.StringType, T.BooleanType, T.DateType, T.TimestampType, T.TimestampNTZType)
_ALONE = ("<>", OVERLAPS, AVOIDS)


@dataclass(frozen=True)
class Where:
    """What `where` adds to the rows of the two tables."""

    tables: Mapping[str, Table]
    terms: tuple[Term, ...]
    columns: dict[str, dict[str, Column]]
    """The new columns of the table `user` and of the table `item`."""
    conditions: dict[str, dict[str, str]]
    """For each table, SQL for whether a row passes each condition on that table alone, by the condition's text."""

    @classmethod
    def of(
        cls,
        where: str | None,
        tables: Mapping[str, Table],
        listed: str,
        indexed: Sequence[Term] | None = None,
        is_kept: bool = False,
    ) -> "Where":
        """Resolve the rule.

        Args:
            where: its SQL.
            tables: the users and the items. With an index, it is only the users of a query or the items of an update.
            listed: the table whose rows the lists hold.
            indexed: the terms of an index, whose items have been through this already.
            is_kept: whether an index is being built for later queries.
        """
        parts = parse(where, is_kept or indexed is not None).parts
        owner = USER if listed == ITEM else ITEM
        conditions: dict[str, dict[str, str]] = {USER: {}, ITEM: {}}
        for part in parts:
            if isinstance(part, Operand) and part.table in tables:
                passed = conditions[part.table]
                passed[part.sql] = _condition(tables[part.table], part.sql, passed.values())
        columns: dict[str, dict[str, Column]] = {
            table: {"blocked": ~F.expr(_all_of(own.values()))} if own else {} for table, own in conditions.items()
        }
        if indexed is None:
            comparisons = [part.starting_with(listed) for part in parts if isinstance(part, Comparison)]
            terms = _merged([_term_of(own, tables) for own in comparisons])
        else:
            terms = tuple(term for term in indexed if not term.is_of_the_quota)
        for number, term in enumerate(terms):
            operands = [(listed, item_column(number), term.item_sql)]
            operands += [(owner, user_column(number, place), sql) for place, sql in enumerate(term.user_sql)]
            for table, column, expression in (own for own in operands if own[0] in tables):
                if indexed is not None:
                    _require_same_type(term, expression, tables[table], f"{table}s")
                sql = only_if(conditions[table].values(), expression, tables[table].sql(expression))
                if term.value_type != "string" and isinstance(tables[table].type_of(expression), T.StringType):
                    tables[table].require_castable(sql, term.value_type, expression)
                columns[table][column] = carried(sql, term)
        return cls(tables, terms, columns, conditions)

    def column_types(self) -> dict[str, dict[str, str]]:
        """Return the type of each column that the rule names, for each table."""
        return {name: table.column_types for name, table in self.tables.items()}

    def account(self) -> list[Account]:
        """Return the report's entry for each condition on one table."""
        entries = []
        for table, own in self.conditions.items():
            if own:
                counts = (f"count_if({passes})" for passes in own.values())
                with self.tables[table].evaluating(" AND ".join(own)):
                    total, *passed = self.tables[table].frame.selectExpr("count(*)", *counts).collect()[0]
                shares = (round(count / max(1, total), 6) for count in passed)
                entries += [{"term": sql, f"share_of_{table}s": share} for sql, share in zip(own, shares, strict=True)]
        return entries


def carried_type(term: Term) -> str:
    """Return the type of a term's columns in Arrow. A time travels as a number, which no time zone can change."""
    single = "long" if term.value_type == "timestamp" else term.value_type
    return f"array<{single}>" if term.is_on_lists else single


def _condition(table: Table, expression: str, earlier: Iterable[str]) -> str:
    kind = table.type_of(expression)
    if not isinstance(kind, T.BooleanType | T.NullType):
        raise InputError(f"where: `{expression}` is {kind.simpleString()}, and not true or false.")
    return only_if(earlier, expression, f"coalesce({table.sql(expression)}, false)")


def only_if(conditions: Iterable[str], expression: str, sql: str) -> str:
    """Return the `sql` of an expression, which is null on the rows that some conditions bar if it could fail there.

    As in Spark's own filter, `item.n <> 0` then guards `10 / item.n`.
    """
    conditions = list(conditions)
    is_guarded = conditions and trees().may_fail(trees().tree_of(expression))
    return f"if({_all_of(conditions)}, {sql}, null)" if is_guarded else sql


def _all_of(conditions: Iterable[str]) -> str:
    return f"coalesce({' and '.join(conditions)}, false)"


def _as_compared(operand: Operand) -> str:
    """Return an operand's SQL, in which the single value of `array_contains` has become a list."""
    return f"if(({operand.sql}) is null, null, array({operand.sql}))" if operand.is_element else operand.sql


def _term_of(comparison: Comparison, tables: Mapping[str, Table]) -> Term:
    operands = (comparison.left, comparison.right)
    left, right = map(_as_compared, operands)
    if all(lengths := [tables[own.table].padded_length(own.sql) for own in operands]):
        left, right = (f"rpad({sql}, {max(lengths)})" for sql in (left, right))
    term = Term(comparison.term, (comparison.operator,), (right,), "", left, comparison.clause)
    kinds = [_single_type(tables[own.table], _as_compared(own), term) for own in operands]
    return replace(term, value_type=_common_type(tables[USER].frame.sparkSession, kinds, term))


def _single_type(table: Table, sql: str, term: Term) -> T.DataType:
    """Return the type of an operand or, in a term on lists, that of its elements."""
    kind = table.type_of(sql)
    if term.is_on_lists and not isinstance(kind, T.ArrayType | T.NullType):
        raise InputError(f"where: in `{term.name}`, `{sql}` is {kind.simpleString()}, and not a list. Try split().")
    kind = getattr(kind, "elementType", kind) if term.is_on_lists else kind
    if not isinstance(kind, (*_COMPARABLE, T.NullType)):
        raise InputError(f"where: `{term.name}` compares {kind.simpleString()}, and not numbers, dates or text.")
    ids.refuse_collation(ids.collation_of(kind), f"where: `{term.name}`")
    return kind


def _common_type(spark: SparkSession, kinds: Sequence[T.DataType], term: Term) -> str:
    """Return the type in which this session compares two others."""
    left, right = (F.lit(None).cast(kind) for kind in kinds)
    test = F.arrays_overlap(F.array(left), F.array(right)) if term.is_on_lists else left < right
    try:
        common = spark.range(0).select(F.coalesce(left, right), test).schema[0].dataType
    except AnalysisException:
        names = " with ".join(kind.simpleString() for kind in kinds)
        raise InputError(
            f"where: `{term.name}` compares {names}, which Spark cannot. Cast one side. Dates must be "
            "saved like 2026-12-31, and not as a spreadsheet's numbers."
        ) from None
    others = [kind for kind in kinds if not isinstance(kind, T.StringType | T.NullType)]
    if isinstance(common, T.StringType) and others:
        # Outside ANSI mode, `coalesce` turns the other side into text, while a comparison reads the text.
        return "double" if isinstance(others[0], T.DecimalType) else others[0].simpleString()
    return "bigint" if isinstance(common, T.IntegralType | T.NullType) else common.simpleString()


def _require_same_type(term: Term, sql: str, table: Table, name: str) -> None:
    """Refuse an operand whose values would have to be compared in another type than an index's items have."""
    spark = table.frame.sparkSession
    stored = spark.range(0).select(F.lit(None).cast(term.value_type)).schema[0].dataType
    kind = _single_type(table, sql, term)
    if _common_type(spark, [stored, kind], term) != _common_type(spark, [stored, stored], term):
        raise InputError(
            f"where: the index compares `{term.name}` as {term.value_type}, and these {name} have "
            f"{kind.simpleString()}. Cast their column, or build the index with {name} like these."
        )


def _merged(terms: list[Term]) -> tuple[Term, ...]:
    """Join the terms that bound the same value of an item, since the search can then go straight to their range."""
    merged: dict[object, Term] = {}
    for place, term in enumerate(terms):
        key = place if term.operators[0] in _ALONE or term.clause else (term.item_sql, term.value_type)
        if first := merged.get(key):
            name = first.name if first.name == term.name else f"{first.name} AND {term.name}"
            operators, user_sql = (*first.operators, *term.operators), (*first.user_sql, *term.user_sql)
            term = replace(term, name=name, operators=operators, user_sql=user_sql)
        merged[key] = term
    return tuple(merged.values())


def carried(sql: str, term: Term) -> Column:
    """Return an operand of a term as a column of `carried_type`."""
    if not term.is_on_lists:
        value = F.expr(sql).cast(term.value_type)
        return F.unix_micros(value) if term.value_type == "timestamp" else value
    values = F.expr(sql).cast(f"array<{term.value_type}>")
    return F.transform(values, lambda one: F.unix_micros(one)) if term.value_type == "timestamp" else values
