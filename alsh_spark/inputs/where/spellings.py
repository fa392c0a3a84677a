"""A text file has no types. So a column that `where` names is read as what its values spell.

Everything here is SQL text, since it becomes part of the caller's own expressions.
"""

from pyspark.sql import DataFrame

from alsh_spark.errors import InputError
from alsh_spark.inputs.columns import cells, dates

_NUMBER = r"^[-+]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?$"
_WHOLE_NUMBER = r"^[-+]?\d{1,18}$"
_CODE = r"^0\d"
_THOUSANDS = r"^[-+]?[1-9]\d{0,2},\d{3}$"
_WITH_BOTH_MARKS = r"^[-+]?\d{1,3}([.,\h]\d{3})+[.,]\d{1,2}$"
_MONEY = r"^-?(\p{Sc}\h?[\d.,]+|[\d.,]+\h?\p{Sc})$"
_BOOLEAN = r"(?i)^(true|false)$"
_LIST = r"(?s)^\[.*\]$"

_MONTH = rf"(?:{'|'.join(dates.MONTHS)})[a-z]*"
_DATE_PARTS = rf"(?i)^(\d\d?|\d{{4}}|{_MONTH})[./ -]+(\d\d?|{_MONTH})[.,/ -]+(\d{{4}}|\d\d?)( \d\d?:.*)?$"
# Versions and sizes, such as 1.2.3, have three parts too, but no year.
_DATE = rf"^(?=\d{{4}}|.*\D\d\d(\d\d)?( |$)){_DATE_PARTS}"
_ISO_DATE = r"^\d{4}-\d\d-\d\d($|[ T])"


def typed(frame: DataFrame, path: str, subject: str) -> str:
    """Return SQL for a column of text as the numbers, dates, booleans or lists that it spells, or else as text.

    `subject` names the input and the column, and starts the error for values that cannot be read with certainty.
    """
    value = f"if(trim({path}) rlike r'{cells.MISSING}', null, trim({path}))"
    patterns = (_NUMBER, _WHOLE_NUMBER, _CODE, _WITH_BOTH_MARKS, _MONEY, _BOOLEAN, _LIST, _DATE, _ISO_DATE)
    examples = (f"not {value} rlike r'{_NUMBER}'", f"{value} rlike r'{_THOUSANDS}'")
    filled, numbers, whole, codes, grouped, money, booleans, lists, days, iso_days, no_number, ambiguous = (
        frame.selectExpr(
            f"count({value})",
            *(f"count_if({value} rlike r'{pattern}')" for pattern in patterns),
            *(f"min(if({test}, {value}, null))" for test in examples),
        ).collect()[0]
    )
    if filled and iso_days == filled:
        return value
    if days > filled / 2:
        return _date(frame, value, subject)
    if grouped and (number := _grouped_number(frame, value)):
        return number
    if ambiguous is not None:
        raise InputError(f"{subject}, whose value {ambiguous!r} is ambiguous. Save numbers like 1234.5.")
    if numbers < filled < 2 * (numbers + grouped + money) and not codes:
        raise InputError(f"{subject}, which holds numbers but also {no_number!r}. Fix it, or save it as Parquet.")
    if filled and numbers == filled and not codes:
        return f"cast({value} as long)" if whole == filled else cells.number_in(value)
    if lists > filled / 2:
        return _list(frame, cells.list_in(value))
    return f"cast({value} as boolean)" if filled and booleans == filled else path


def _grouped_number(frame: DataFrame, value: str) -> str | None:
    """Return SQL for numbers such as 1,250.75 or 1.250,75, if the whole column is written in one of those ways."""
    for thousands, decimal in (",.", ".,"):
        pattern = rf"^[-+]?(\d{{1,3}}([{thousands}\h]\d{{3}})+|\d+)([{decimal}]\d+)?$"
        if not frame.where(f"not {value} rlike r'{pattern}'").head(1):
            return cells.number_in(rf"regexp_replace({value}, r'[{thousands}\h]', '')")
    return None


def _date(frame: DataFrame, value: str, subject: str) -> str:
    """Return SQL for dates in the one order of day, month and year under which all are real."""
    kind = "timestamp" if frame.where(f"{value} like '%:%'").head(1) else "date"
    readings = [f"try_cast({_as_iso(value, order)} as {kind})" for order in dates.ORDERS]
    filled, *counts = frame.selectExpr(*(f"count({own})" for own in (value, *readings))).collect()[0]
    best = readings[counts.index(max(counts))]

    def refuse_where(condition: str, fault: str) -> None:
        if (example := frame.where(condition).selectExpr(f"min({value})").collect()[0][0]) is not None:
            way_out = "Save dates like 2026-12-31, or use to_date() with their format."
            raise InputError(f"{subject}, whose value {example!r} {fault}. {way_out}")

    if max(counts) < filled:
        refuse_where(f"{best} is null", "is no date with a full year, in the order of the others")
    if counts.count(filled) > 1:
        refuse_where(f"{readings[0]} <> {readings[1]}", "could be day first or month first")
    return best


def _as_iso(value: str, order: str) -> str:
    """Return SQL that respells a date whose parts stand in this order. Its time of day stays as it is."""
    *parts, time = (f"lower(regexp_extract({value}, r'{_DATE_PARTS}', {group}))" for group in (1, 2, 3, 4))
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    names = ", ".join(map(repr, dates.MONTHS))
    number = f"coalesce(cast(nullif(array_position(array({names}), substr({month}, 1, 3)), 0) as string), {month})"
    return f"if(length({year}) = 4, concat({year}, '-', {number}, '-', {day}, {time}), null)"


def _list(frame: DataFrame, texts: str) -> str:
    has_text = f"exists({texts}, one -> not one rlike r'{_WHOLE_NUMBER}' or one rlike r'{_CODE}')"
    return f"({texts})" if frame.where(has_text).head(1) else f"cast({texts} as array<long>)"
