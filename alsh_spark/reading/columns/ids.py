"""The types that ids may have, and matching ids of one type with those of another."""

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from alsh_spark.errors import InputError

ID_TYPES = (T.NumericType, T.StringType, T.BinaryType)
# Beyond these, a float cannot tell one whole number from the next.
LARGEST_FLOAT_ID: dict[T.DataType, int] = {T.FloatType(): 2**24, T.DoubleType(): 2**53}

_ANY_NUMBER = T.DecimalType(38, 10)


def is_text(id_type: T.DataType) -> bool:
    """Return whether ids of this type are strings."""
    return isinstance(id_type, T.StringType)


def widened(id_type: T.DataType) -> T.DataType:
    """Return the type that holds every id of the same kind."""
    return T.LongType() if isinstance(id_type, T.IntegralType) else id_type


def narrowed(column: str, id_type: T.DataType) -> Column:
    """Return a column of `widened` ids in their side's own type. It is null for an id that the type cannot hold."""
    return F.expr(f"try_cast(`{column}` as {id_type.simpleString()})")


def collation_of(kind: T.DataType) -> str | None:
    """Return a text type's collation, or None if it compares bytes, as Arrow does."""
    collation = getattr(getattr(kind, "elementType", kind), "collation", "UTF8_BINARY")
    return None if collation == "UTF8_BINARY" else collation


def refuse_collation(collation: str | None, name: str) -> None:
    """Raise where values with a collation would have to be matched."""
    if collation is not None:
        raise InputError(
            f"{name}: its values have the collation {collation}, under which Spark takes different texts for the "
            "same, and the search would not. Bring both sides to one spelling, and apply collate(..., 'UTF8_BINARY')."
        )


def lossless_cast(value: str, given: T.DataType, target: T.DataType) -> str:
    """Return SQL for an id in another type, which is null where that type has no such id."""
    if is_text(given) != is_text(target) and (given in LARGEST_FLOAT_ID or target in LARGEST_FLOAT_ID):
        # 7.0 is spelt 7.
        return lossless_cast(lossless_cast(value, given, T.LongType()), T.LongType(), target)
    cast = f"try_cast({value} as {target.simpleString()})"
    return f"if(try_cast({cast} as {given.simpleString()}) = {value}, {cast}, null)"


def from_text(value: str, target: T.DataType) -> str:
    """Return SQL for an id from a list in a cell. Where ids are numbers, 7, 7.0 and 7.0e+00 are the same one."""
    if is_text(target):
        return value
    is_number = rf"{value} rlike r'^-?\d{{1,28}}(\.\d{{0,10}})?$|^-?\d(\.\d*)?e\+[01]\d$'"
    number = f"if({is_number}, try_cast({value} as {_ANY_NUMBER.simpleString()}), null)"
    return lossless_cast(number, _ANY_NUMBER, target)


def as_known_type(frame: DataFrame, column: str, name: str, known: DataFrame, known_name: str) -> Column:
    """Return a column of ids in the type of `known`'s `id`. It is null for an id that no value of that type spells."""
    given = frame.schema[column].dataType
    target = known.schema["id"].dataType
    if given == target:
        return F.col(column)
    has_binary = T.BinaryType() in (given, target)
    if has_binary or isinstance(given, T.NumericType) != isinstance(target, T.NumericType):
        _require_comparable(frame.select(F.col(column).alias("id")), name, known, known_name)
    if has_binary and not (is_text(given) or is_text(target)):
        return F.lit(None).cast(target)
    return F.expr(lossless_cast(f"`{column}`", given, target))


def cast_ids(frame: DataFrame, column: str, name: str, known: DataFrame, known_name: str) -> DataFrame:
    """Give a column of ids the type of `known`'s `id`. Rows whose id no value of that type spells are left out."""
    if frame.schema[column].dataType == known.schema["id"].dataType:
        return frame
    cast = as_known_type(frame, column, name, known, known_name)
    return frame.where(F.col(column).isNull() | cast.isNotNull()).withColumn(column, cast)


def _require_comparable(ids: DataFrame, name: str, others: DataFrame, others_name: str) -> None:
    """Ids of two kinds are compared as text. Refuse where that would miss ids that were meant."""

    def spellings(frame: DataFrame) -> DataFrame:
        value = F.col("id").cast("long") if frame.schema["id"].dataType in LARGEST_FLOAT_ID else F.col("id")
        text = frame.select(value.cast("string").alias("text")).dropna().distinct()
        return text.withColumn("number", F.expr("try_cast(text as decimal(38, 6))"))

    given = spellings(ids)
    known = spellings(others)
    unmatched = given.join(known, "text", "left_anti")
    kinds = f"{name}: its ids are {ids.schema['id'].dataType.simpleString()} and those of {others_name} are"
    kinds += f" {others.schema['id'].dataType.simpleString()}"
    near = unmatched.join(known.select("number", F.col("text").alias("known")), "number")
    if count := near.count():
        examples = ", ".join(f"{row.text!r} and {row.known!r}" for row in near.orderBy("text").head(3))
        raise InputError(f"{kinds}, and {count:,} are spelt in two ways ({examples}). Give both the same type.")
    count = given.count()
    if count and unmatched.count() == count and known.head(1):
        examples = ", ".join(repr(row.text) for row in given.orderBy("text").head(3))
        raise InputError(f"{kinds}, and none of its {count:,} ids matches ({examples}). Give both the same type.")
