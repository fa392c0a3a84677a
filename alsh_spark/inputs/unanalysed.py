"""The users' columns as `pipeline/rowwise.py` takes them, picked with no Spark job and with no need for their types.

A stream allows no job, and a declarative pipeline does not even tell a schema.
"""

from dataclasses import dataclass

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import StructType

from alsh_spark.config.settings import Settings
from alsh_spark.core.data.terms import user_column
from alsh_spark.core.search.node import VectorSpace
from alsh_spark.inputs.columns import cells
from alsh_spark.inputs.columns.names import find_name, matching
from alsh_spark.inputs.columns.roles import Side
from alsh_spark.inputs.where.syntax import USER, Operand, parse, with_columns
from alsh_spark.inputs.where.terms import carried
from alsh_spark.storage.catalog import quoted


@dataclass(frozen=True)
class UserColumns:
    """Finds columns by their usual names where there is a schema, and otherwise takes the settings' names."""

    schema: StructType | None
    settings: Settings

    @classmethod
    def of(cls, users: DataFrame, settings: Settings) -> "UserColumns":
        """Look at the users' schema, if the session allows that."""
        try:
            return cls(users.schema, settings)
        except Exception:
            # Any true fault of the query is raised again when it runs.
            return cls(None, settings)

    @property
    def id(self) -> str:
        """SQL for the users' ids."""
        side = Side.of("user", self.settings)
        return self.sql(side.id_col if self.schema is None else side.id(self.schema.names))

    def sql(self, name: str, setting: str | None = None) -> str:
        """Return SQL for a column, or for the field of a struct that is called `column.field`."""
        if self.schema is not None and (matching(name, self.schema.names) or "." not in name):
            return quoted(find_name(name, self.schema.names, "users", setting))
        return ".".join(map(quoted, name.split(".")))

    def picked(self, space: VectorSpace) -> dict[str, Column]:
        """Return all that the search needs of a user, by the pipeline's names."""
        settings = self.settings
        columns = {"label": F.expr(self.id).cast("string"), "features": self._features()}
        if settings.seen_col is not None:
            columns["seen"] = F.expr(self.sql(settings.seen_col, "seen_col"))
        if settings.user_bias_col is not None:
            columns["bias"] = F.expr(self.sql(settings.user_bias_col, "user_bias_col")).cast("double")
        if settings.group_col is not None:
            columns["groups"] = F.expr(_groups(self.sql(settings.group_col, "group_col")))
        return columns if settings.where is None else columns | self._of_where(settings.where, space)

    def _features(self) -> Column:
        if self.schema is None:
            return F.expr(self.sql(self.settings.user_features_col))
        side = Side.of("user", self.settings)
        names = [side.features_col] if "." in side.features_col else side.features(self.schema.names)
        if len(names) > 1:
            return F.array(*(F.expr(self.sql(name)).cast("double") for name in names))
        if any(type(field.dataType).__name__ == "VectorUDT" for field in self.schema if field.name == names[0]):
            from pyspark.ml.functions import vector_to_array

            return F.when(F.expr(self.sql(names[0])).isNotNull(), vector_to_array(F.expr(self.sql(names[0]))))
        return F.expr(self.sql(names[0]))

    def _of_where(self, where: str, space: VectorSpace) -> dict[str, Column]:
        own = (part.sql for part in parse(where) if isinstance(part, Operand) and part.table == USER)
        passes = " and ".join(["true", *(f"coalesce({self._resolved(sql)}, false)" for sql in own)])
        columns, fits = {"blocked": ~F.expr(passes)}, ["true"]
        for number, term in enumerate(space.terms):
            kind, text = (f"array<{name}>" if term.is_on_lists else name for name in (term.value_type, "string"))
            for place, sql in enumerate(map(self._resolved, term.user_sql)):
                columns[user_column(number, place)] = carried(f"try_cast({sql} as {kind})", term).cast(text)
                fits.append(f"{sql} <=> try_cast({sql} as {kind})")
        return columns | {"is_comparable": F.expr(" and ".join(fits))}

    def _resolved(self, expression: str) -> str:
        side, names = Side.of("user", self.settings), [] if self.schema is None else self.schema.names

        def column(name: str) -> str:
            return self.id if side.is_id_name(name) and not matching(name, names) else self.sql(name)

        return f"({with_columns(expression, column)})"


def _groups(column: str) -> str:
    """Return SQL for what `Columns.groups` gives. JSON lets one expression take a value or a list, of any type."""
    as_json = f"to_json(array({column}))"
    text = f"from_json({as_json}, 'array<string>')[0]"
    listed = f"from_json({as_json}, 'array<array<string>>')[0]"
    values = f"if(typeof({column}) like 'array%', {listed}, {cells.list_in(text)})"
    whole = r"if(one rlike r'^-?\d\.\d+E\d+$', cast(try_cast(try_cast(one as double) as long) as string), one)"
    label = cells.plain_label(f"if(typeof({column}) rlike 'float|double', {whole}, one)")
    return f"transform({values}, one -> {label})"
