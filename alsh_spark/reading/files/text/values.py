"""Typed columns from fields. Only column numbers, never the file's own text, go into SQL."""

from dataclasses import dataclass, replace

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from alsh_spark.errors import InputError
from alsh_spark.journal import Journal
from alsh_spark.reading.checks.faults import find_faults
from alsh_spark.reading.columns import cells
from alsh_spark.reading.files.text.dialect import Dialect

# 1,234 and 1.234 are a thousand and more in one country, and just above one in another.
_THOUSANDS = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"


@dataclass(frozen=True)
class ColumnSpec:
    """One column to make."""

    kind: str
    """One of id, number, text, vector (a whole one in a field) and numbers (a vector with a field per dimension)."""
    places: tuple[int, ...]


def parse_columns(
    rows: DataFrame, dialect: Dialect, wanted: dict[str, ColumnSpec], name: str, journal: Journal
) -> DataFrame:
    """Return the wanted columns of the rows that are well formed. The others are refused or set aside."""
    ids = {column: want.places[0] for column, want in wanted.items() if want.kind == "id"}
    numbers = {column: want.places[0] for column, want in wanted.items() if want.kind == "number"}
    problem = F.when(F.col("malformed").isNotNull(), _malformed_as(dialect))
    example = F.col("malformed")
    for column, at in numbers.items():
        is_no_number = F.expr(f"{cells.number_in(_field(at))} is null and not {_field(at)} rlike r'{cells.MISSING}'")
        problem = problem.when(is_no_number, f"have a value in {dialect.names[at] or column!r} that is not a number")
        example = F.coalesce(example, F.when(is_no_number, F.expr(f"substring({_field(at)}, 1, 80)")))
    total, faulty, total_label, *flags = rows.agg(
        F.count("*"),
        F.count(problem),
        _total_label(dialect) if dialect.kind == "delimited" else F.lit(None),
        *(_id_facts(at) for at in ids.values()),
        *(_ambiguous_number(F.expr(_field(at)), dialect) for at in numbers.values()),
    ).collect()[0]
    if total_label is not None:
        raise InputError(f"{name}: the row {total_label!r} looks like a spreadsheet's total. Remove it.")
    if faulty:
        faults = find_faults(rows.select(problem.alias("problem"), example.alias("example")), name, "values")
        faults = [
            replace(own, example_kind="lines") if own.problem == _malformed_as(dialect) else own for own in faults
        ]
        journal.refuse_or_skip(faults, total)
    for number in filter(None, flags[len(ids) :]):
        raise InputError(
            f"{name}: {number!r} is ambiguous, since its mark may be a decimal or a thousands separator "
            "in this file. Save the numbers with decimal points and no thousands separators."
        )
    columns = {column: F.expr(_expression(want)) for column, want in wanted.items()}
    for (column, at), facts in zip(ids.items(), flags, strict=False):
        if dialect.names[at] in dialect.text_names:
            continue
        if not facts.others and facts.spellings <= 1:
            columns[column] = F.expr(_whole(at))
    return rows.where(problem.isNull()).select([value.alias(column) for column, value in columns.items()])


def _total_label(dialect: Dialect) -> Column:
    """Return an aggregate that gives the label of a spreadsheet's total, if it is the one word among numeric ids."""
    first = F.coalesce(F.get("fields", 0), F.regexp_extract("malformed", r"^[\w ]*:?", 0))
    is_word = ~first.rlike(r"^[-+\d.e]*$")
    is_total = F.lower(first).rlike(r"^(grand )?(total|sum)s?:?$")
    # Ids of any kind leave the cells beside a total empty, where a row has more than an id.
    is_bare = F.lit(len(dialect.names) > 2) & (F.get("fields", 1) == "")
    label = F.min(F.when(is_total, first))
    is_the_one_word = (F.count_if(is_word) == 1) & (F.count("*") > 1)
    # Spark 3.5 fails to make up a name for an aggregate that holds `get`.
    return F.when(is_the_one_word | F.max(is_total & is_bare), label).alias("total")


def _whole(place: int) -> str:
    """Return SQL for a field as a whole number."""
    field = _field(place)
    scientific = f"try_cast(try_cast({field} as decimal(38, 10)) as long)"
    return f"if({field} like '%e+%', {scientific}, try_cast(substring_index({field}, '.', 1) as long))"


def _id_facts(place: int) -> Column:
    """Return an aggregate that counts the ids that are no whole numbers, and the spellings of the others."""
    field = F.expr(_field(place))
    digits = F.expr(_whole(place)).cast("string")
    plain = field == digits
    pointed = field == F.concat(digits, F.lit(".0"))
    # np.savetxt writes 1.315e+03. With fewer digits than the number has, as in 1.2e+07, some may have been lost.
    mantissa = F.regexp_extract(field, r"^-?(\d(\.\d+)?)e\+\d\d$", 1)
    is_scientific = (F.length(mantissa) == 1) | (F.length(mantissa) > F.length(digits))
    is_scientific &= F.expr(f"try_cast({_field(place)} as double) = {_whole(place)} and abs({_whole(place)}) < {2**53}")
    other = F.when(~F.coalesce(plain | pointed | (field.contains("e+") & is_scientific), F.lit(False)), field)
    spellings = sum(F.coalesce(F.max(spelling.cast("int")), F.lit(0)) for spelling in (plain, pointed))
    facts = {"others": F.count(other), "spellings": spellings}
    return F.struct(*(value.alias(fact) for fact, value in facts.items()))  # type: ignore[union-attr]


def _malformed_as(dialect: Dialect) -> str:
    if dialect.kind == "json":
        return "are malformed: not one JSON object"
    return f"are malformed: not {len(dialect.names)} fields separated by {dialect.delimiter!r}"


def _ambiguous_number(field: Column, dialect: Dialect) -> Column:
    """Return an aggregate that gives a number like 1,234 from a column whose decimal mark is in doubt."""
    example = F.min(F.when(field.rlike(_THOUSANDS), field))
    has_commas = F.max(field.contains(","))
    has_points = F.max(field.contains("."))
    return F.when(has_commas & (has_points | F.lit(dialect.delimiter == ",")), example)


def _field(place: int) -> str:
    return f"nullif(fields[{place}], '')"


def _expression(column: ColumnSpec) -> str:
    field = _field(column.places[0])
    if column.kind == "number":
        return cells.number_in(field)
    if column.kind == "numbers":
        return f"transform(array({', '.join(map(str, column.places))}), at -> {cells.number_in('fields[at]')})"
    return cells.vector_in(field) if column.kind == "vector" else field
