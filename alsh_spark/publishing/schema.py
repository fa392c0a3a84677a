"""Fitting a result to the columns of a table that exists. Columns and fields are matched by name at every depth."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from alsh_spark.errors import OutputError

DOES_NOT_FIT = "a value is too large for"

_INTEGER_BITS = {T.ByteType(): 8, T.ShortType(): 16, T.IntegerType(): 32, T.LongType(): 64}


@dataclass(frozen=True)
class ResultColumns:
    """The names that a result will have, which are known before the search."""

    names: Sequence[str]
    pair_fields: Sequence[str] = ()
    """The fields of the structs in `recommendations`, if the result has that column."""

    def require_in(self, schema: T.StructType, table: str) -> None:
        """Refuse a table with other names. Their order may differ, since partition columns stand last."""
        if not _same_names(schema.names, self.names):
            raise OutputError(
                f"output: table {table} has the columns {schema.names}, not a result's {list(self.names)}, "
                "so it will not be replaced."
            )
        pair = getattr(_types_by_name(schema).get("recommendations"), "elementType", None)
        if self.pair_fields and not _same_names(present := getattr(pair, "names", []), self.pair_fields):
            raise OutputError(
                f"output: the recommendations in table {table} have the fields {present}, not this result's "
                f"{list(self.pair_fields)}, so it will not be replaced."
            )


def fitted(frame: DataFrame, target: T.StructType, table: str) -> DataFrame:
    """Return the rows in the target's order and types, or raise `OutputError` if a column's type cannot hold them."""
    for misfit in _misfits(frame.schema, target):
        raise OutputError(
            f"output: {misfit} in table {table}, which cannot hold its values. Change the column, or drop the table."
        )
    return converted(frame, target)


def converted(frame: DataFrame, target: T.StructType) -> DataFrame:
    """Return the rows in the target's order and types. A whole number that does not fit makes the write fail."""
    places = {name.lower(): place for place, name in enumerate(frame.columns)}
    numbered = frame.toDF(*(f"_c{place}" for place in range(len(places))))
    columns = []
    for field in target:
        place = places[field.name.lower()]
        column = _converted(F.col(f"_c{place}"), frame.schema[place].dataType, field.dataType, field.name)
        columns.append(column.alias(field.name))
    return numbered.select(columns)


def _misfits(result: T.StructType, target: T.StructType) -> Iterator[str]:
    """Yield, in words, each column of a result whose type the target cannot hold."""
    target_types = _types_by_name(target)
    for field in result:
        kind = target_types[field.name.lower()]
        if not _holds(kind, field.dataType):
            yield f"{field.name} is {field.dataType.simpleString()} in the result and {kind.simpleString()}"


def _converted(value: Column, kind: T.DataType, target: T.DataType, name: str) -> Column:
    if kind.simpleString() == target.simpleString():
        return value
    if isinstance(kind, T.ArrayType) and isinstance(target, T.ArrayType):
        return F.transform(value, lambda element: _converted(element, kind.elementType, target.elementType, name))
    if isinstance(kind, T.StructType) and isinstance(target, T.StructType):
        own = {field.name.lower(): field for field in kind}
        pairs = ((own[field.name.lower()], field) for field in target)
        fields = (
            _converted(value[old.name], old.dataType, new.dataType, new.name).alias(new.name) for old, new in pairs
        )
        return F.when(value.isNotNull(), F.struct(*fields))
    bits = _INTEGER_BITS.get(target, 64)  # type: ignore[call-overload]
    if _INTEGER_BITS.get(kind, 0) <= bits:  # type: ignore[call-overload]
        return value.cast(target)
    # A plain cast would wrap around, or give null.
    failure = F.raise_error(f"{DOES_NOT_FIT} {name!r}, which is {target.simpleString()} there. Widen the column.")
    return F.when(~value.between(-(2 ** (bits - 1)), 2 ** (bits - 1) - 1), failure).otherwise(value.cast(target))


def _holds(target: T.DataType, value: T.DataType) -> bool:
    if isinstance(target, T.ArrayType) and isinstance(value, T.ArrayType):
        return _holds(target.elementType, value.elementType)
    if isinstance(target, T.StructType) and isinstance(value, T.StructType):
        return _same_names(target.names, value.names) and not any(_misfits(value, target))
    if isinstance(value, T.IntegralType):
        return isinstance(target, T.IntegralType | T.StringType)
    if isinstance(value, T.FloatType) and isinstance(target, T.DoubleType):
        return True
    return target.simpleString() == value.simpleString()


def _same_names(left: Sequence[str], right: Sequence[str]) -> bool:
    return sorted(map(str.lower, left)) == sorted(map(str.lower, right))


def _types_by_name(schema: T.StructType) -> dict[str, T.DataType]:
    return {field.name.lower(): field.dataType for field in schema}
