"""The users' columns as `pipeline/rowwise.py` takes them, picked with no Spark job and with no need for their types.

A stream allows no job, and a declarative pipeline does not even tell a schema.
"""

from dataclasses import dataclass

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import StringType, StructType

from alsh_spark.config.settings import Settings
from alsh_spark.core.data.terms import user_column
from alsh_spark.core.search.node import VectorSpace
from alsh_spark.reading.columns import cells
from alsh_spark.reading.columns.names import find_name, matching
from alsh_spark.reading.columns.roles import Side
from alsh_spark.reading.where.syntax import USER, Operand, parse, with_columns
from alsh_spark.reading.where.terms import carried, only_if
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
            columns["bias"] = F.expr(f"try_cast({self.sql(settings.user_bias_col, 'user_bias_col')} as double)")
        if settings.group_col is not None:
            columns["groups"] = F.expr(cells.groups_in(self.sql(settings.group_col, "group_col")))
        return columns if settings.where is None else columns | self._of_where(settings.where, space)

    def _features(self) -> Column:
        if self.schema is None:
            return F.expr(self.sql(self.settings.user_features_col))
        side = Side.of("user", self.settings)
        names = [side.features_col] if "." in side.features_col else side.features(self.schema.names)
        if len(names) > 1:
            return F.array(*(F.expr(f"try_cast({self.sql(name)} as double)") for name in names))
        if any(type(field.dataType).__name__ == "VectorUDT" for field in self.schema if field.name == names[0]):
            from pyspark.ml.functions import vector_to_array

            return F.when(F.expr(self.sql(names[0])).isNotNull(), vector_to_array(F.expr(self.sql(names[0]))))
        return F.expr(self.sql(names[0]))

    def _of_where(self, where: str, space: VectorSpace) -> dict[str, Column]:
        """Return the users' side of each term as text, and whether the index's types can hold all their values."""
        built_with, fits = space.column_types.get(USER, {}), ["true"]
        side, names = Side.of("user", self.settings), [] if self.schema is None else self.schema.names

        def column(path: list[str]) -> str:
            is_id = side.is_id_name(path[0]) and not matching(path[0], names)
            sql = ".".join([self.id if is_id else self.sql(path[0]), *map(quoted, path[1:])])
            kind = built_with.get(".".join(path).lower(), "string")
            if kind == "string" or "<" in kind or not self._may_be_text(sql):
                return sql
            fits.append(_is_kept_whole(sql, kind))
            return f"try_cast({sql} as {kind})"

        conditions: list[str] = []
        for part in parse(where, is_for_an_index=True).parts:
            if isinstance(part, Operand) and part.table == USER:
                conditions.append(only_if(conditions, part.sql, f"coalesce({with_columns(part.sql, column)}, false)"))
        columns = {"blocked": F.expr(f"not coalesce({' and '.join(['true', *conditions])}, false)")}
        for number, term in enumerate(space.terms):
            kind, text = (f"array<{name}>" if term.is_on_lists else name for name in (term.value_type, "string"))
            for place, expression in enumerate(term.user_sql):
                sql = only_if(conditions, expression, with_columns(expression, column))
                columns[user_column(number, place)] = carried(f"try_cast({sql} as {kind})", term).cast(text)
                fits.append(_is_kept_whole(sql, kind))
        return columns | {"is_comparable": F.expr(" and ".join(fits))}

    def _may_be_text(self, sql: str) -> bool:
        kinds = {quoted(field.name): field.dataType for field in self.schema or ()}
        return kinds.get(sql, StringType()) == StringType()


def _is_kept_whole(sql: str, kind: str) -> str:
    """Return SQL for whether a type holds a value of any other. Text holds no number, which it would order wrongly."""
    cast, is_text = f"try_cast({sql} as {kind})", f"typeof({sql}) like '%string%'"
    if "string" in kind:
        return f"({sql} is null or {is_text})"
    return f"if({is_text}, {sql} is null or {cast} is not null, {sql} <=> {cast})"
