"""The columns of the users or of the items, as the SQL of `where` names them."""

import re
from collections.abc import Collection

from pyspark.errors import AnalysisException, ParseException
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import DataType, StringType

from alsh_spark.errors import InputError, SettingsError
from alsh_spark.inputs.columns import cells
from alsh_spark.inputs.columns.names import matching
from alsh_spark.inputs.columns.picking import Columns
from alsh_spark.inputs.columns.roles import Side
from alsh_spark.inputs.readings import input_holding
from alsh_spark.inputs.where.syntax import with_columns
from alsh_spark.spark.failures import error_summary

_NUMBER = r"^[-+]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?$"
_WHOLE_NUMBER = r"^[-+]?\d{1,18}$"
_CODE = r"^0\d"
_THOUSANDS = r"^[-+]?[1-9]\d{0,2},\d{3}$"
_BOOLEAN = r"(?i)^(true|false)$"
_LIST = r"(?s)^\[.*\]$"
_LOCAL_DATE = r"^\d{1,2}[./-]\d{1,2}[./-]\d{2}(\d\d)?( .*)?$"
_SPLIT_COLUMN = re.compile(r"(?i)split\s*\(\s*(?:user|item)\.`?([^`,\s]+)")


class Table:
    """One side's rows. `frame` is that of `Columns`, so the SQL that is returned here fits any `Columns` of them."""

    def __init__(self, rows: DataFrame, side: Side, untyped: Collection[str]) -> None:
        """`untyped` are the columns that came from a text file, and whose values must tell their types."""
        self._given = Columns(rows, side.name)
        self._side = side
        self._untyped = untyped
        self._found: dict[str, str] = {}
        self.frame = self._given.frame

    def sql(self, expression: str) -> str:
        """Return an expression of `where` as SQL on `frame`."""
        # A cell such as "1,2" that the caller splits is no number with a decimal comma.
        split = _SPLIT_COLUMN.findall(expression)
        return f"({with_columns(expression, lambda name: self._column(name, keeps_text=name in split))})"

    def type_of(self, expression: str) -> DataType:
        """Return the type of an expression of `where`, or raise if Spark refuses it."""
        try:
            return self.frame.select(F.expr(self.sql(expression))).schema[0].dataType
        except (AnalysisException, ParseException) as error:
            said = error_summary(error).partition(" SQLSTATE")[0]
            if "UNRESOLVED_COLUMN" in said:
                said = f"{said.partition(' Did you')[0]} Write each column as user.NAME or item.NAME."
            raise SettingsError(f"where: Spark cannot evaluate `{expression}`: {said}") from None

    def _column(self, name: str, keeps_text: bool) -> str:
        is_id = self._side.is_id_name(name)
        is_under_another_name = is_id and not matching(name, self._given.names)
        path, kind = self._given.find(self._side.id(self._given.names) if is_under_another_name else name)
        if keeps_text or is_id or not (isinstance(kind, StringType) and matching(name, list(self._untyped))):
            return path
        if path not in self._found:
            self._found[path] = self._typed(path, name)
        return self._found[path]

    def _typed(self, path: str, name: str) -> str:
        """Return SQL for a column of text as the numbers, booleans or lists that it spells, or else as text."""
        value = f"if(trim({path}) rlike r'{cells.MISSING}', null, trim({path}))"
        patterns = (_NUMBER, _WHOLE_NUMBER, _CODE, _BOOLEAN, _LIST)
        examples = (f"not {value} rlike r'{_NUMBER}'", f"{value} rlike r'{_THOUSANDS}|{_LOCAL_DATE}'")
        filled, numbers, whole, codes, booleans, lists, no_number, ambiguous = self.frame.selectExpr(
            f"count({value})",
            *(f"count_if({value} rlike r'{pattern}')" for pattern in patterns),
            *(f"min(if({test}, {value}, null))" for test in examples),
        ).collect()[0]
        column = f"{input_holding(name, self._side.name)}: where names the column {name!r}"
        if ambiguous is not None:
            raise InputError(f"{column}, whose value {ambiguous!r} is ambiguous. Save 1234.5 and 2026-12-31 like that.")
        if filled / 2 < numbers < filled and not codes:
            raise InputError(f"{column}, which holds numbers but also {no_number!r}. Fix it, or save it as Parquet.")
        if filled and numbers == filled and not codes:
            return f"cast({value} as long)" if whole == filled else cells.number_in(value)
        if lists > filled / 2:
            return self._typed_list(cells.list_in(value))
        return f"cast({value} as boolean)" if filled and booleans == filled else path

    def _typed_list(self, texts: str) -> str:
        has_text = f"exists({texts}, one -> not one rlike r'{_WHOLE_NUMBER}' or one rlike r'{_CODE}')"
        return f"({texts})" if self.frame.where(has_text).head(1) else f"cast({texts} as array<long>)"
