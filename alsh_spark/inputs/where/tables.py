"""The columns of the users or of the items, as the SQL of `where` names them."""

import re
from collections.abc import Collection

from pyspark.errors import AnalysisException, ParseException
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import DataType, StringType

from alsh_spark.errors import InputError, SettingsError
from alsh_spark.inputs.columns.names import matching
from alsh_spark.inputs.columns.picking import Columns
from alsh_spark.inputs.columns.roles import Side
from alsh_spark.inputs.readings import input_holding
from alsh_spark.inputs.where.spellings import typed
from alsh_spark.inputs.where.syntax import with_columns
from alsh_spark.spark.failures import error_summary

# A column that the caller takes apart stays text: "1,2" is then no number with a decimal comma.
_PARSED_COLUMN = re.compile(
    r"(?i)(?:split|replace|translate|to_date|to_timestamp|to_number)\s*\(\s*(?:user|item)\.`?([^`,]+?)`?\s*,"
)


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
        parsed = _PARSED_COLUMN.findall(expression)
        return f"({with_columns(expression, lambda name: self._column(name, keeps_text=name in parsed))})"

    def type_of(self, expression: str) -> DataType:
        """Return the type of an expression of `where`, or raise if Spark refuses it."""
        try:
            return self.frame.select(F.expr(self.sql(expression))).schema[0].dataType
        except (AnalysisException, ParseException) as error:
            said = error_summary(error).partition(" SQLSTATE")[0]
            if "UNRESOLVED_COLUMN" in said:
                said = f"{said.partition(' Did you')[0]} Write each column as user.NAME or item.NAME."
            raise SettingsError(f"where: Spark cannot evaluate `{expression}`: {said}") from None

    def require_castable(self, expression: str, kind: str) -> None:
        """Refuse text that is compared as another type and spells none. Spark would fail in the search, or see null."""
        sql = self.sql(expression)
        if odd := self.frame.where(f"{sql} is not null and try_cast({sql} as {kind}) is null").selectExpr(sql).head(1):
            raise InputError(
                f"where: `{expression}` is compared as {kind}, and its value {odd[0][0]!r} is none. "
                "Fix it, or use try_cast() to take such values for null."
            )

    def _column(self, name: str, keeps_text: bool) -> str:
        is_id = self._side.is_id_name(name)
        is_under_another_name = is_id and not matching(name, self._given.names)
        path, kind = self._given.find(self._side.id(self._given.names) if is_under_another_name else name)
        if keeps_text or is_id or not (isinstance(kind, StringType) and matching(name, list(self._untyped))):
            return path
        if path not in self._found:
            subject = f"{input_holding(name, self._side.name)}: where names the column {name!r}"
            self._found[path] = typed(self.frame, path, subject)
        return self._found[path]
