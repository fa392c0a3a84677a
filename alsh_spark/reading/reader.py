"""Opening each kind of input as a DataFrame with the caller's own column names, from a location or from memory."""

import os
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from alsh_spark.config.options import flag
from alsh_spark.config.rating_settings import RatingColumns, SplitSettings
from alsh_spark.config.settings import Settings
from alsh_spark.errors import InputError
from alsh_spark.journal import Journal
from alsh_spark.reading import in_memory
from alsh_spark.reading.columns import roles
from alsh_spark.reading.columns.doubts import share_known
from alsh_spark.reading.columns.names import normalized
from alsh_spark.reading.columns.pairs import Known, Named, is_result, pick_pairs
from alsh_spark.reading.columns.roles import ALIASES, Side
from alsh_spark.reading.details import given_names, id_columns
from alsh_spark.reading.files.opening import open_location
from alsh_spark.reading.files.parquet import ALL_COLUMNS
from alsh_spark.reading.files.text import headers
from alsh_spark.reading.files.text.fields import Text
from alsh_spark.reading.files.text.layout import sniff
from alsh_spark.reading.files.text.lines import Sniffer
from alsh_spark.reading.files.text.special_layouts import sniff_pairs, sniff_vectors
from alsh_spark.reading.files.text.values import FieldKind, typed_columns
from alsh_spark.reading.files.text.vectors import named_kind, vectors_in
from alsh_spark.reading.ratings import USUAL_NAMES, rating_names
from alsh_spark.storage.results import read_json_result
from alsh_spark.storage.stores import escape_glob

_ID_NAMES = ("similarid", *ALIASES["user_id"], *ALIASES["item_id"])


def is_location(source: Any) -> bool:
    """Return whether an input names a file, a folder, a glob or a table, and is not the rows themselves."""
    return isinstance(source, str | os.PathLike)


@dataclass(frozen=True)
class Reader:
    """Reads the inputs of one run. Parsed text stays cached until the run ends."""

    spark: SparkSession
    journal: Journal
    encoding: str = "utf-8"

    def vectors(self, source: Any, side: Side) -> DataFrame:
        """Read the users or the items."""
        if not is_location(source):
            return in_memory.vectors_frame(self.journal, self.spark, source, side)
        header_names = {normalized(side.id_col), normalized(side.features_col), ALIASES[f"{side.side}_id"][0]}
        found = self._open(source, side.name, side.known, partial(sniff_vectors, known=header_names), side)
        if found is None:
            return self._nothing(side.id_col).withColumn(side.features_col, F.array().cast("array<float>"))
        if isinstance(found, Text) and side.has_bits:
            raise InputError(
                f"{side.name}: in a text file, bits cannot be told from numbers. Pass the codes as Parquet."
            )
        return vectors_in(self.journal, found, side) if isinstance(found, Text) else found

    def table(self, source: Any, name: str, vectors: str) -> DataFrame:
        """Read every column of a table that has a column of `vectors`, and perhaps no ids."""
        if not is_location(source):
            return in_memory.ids_frame(self.journal, self.spark, source, name)
        known = {normalized(vectors)}
        found = self._open(source, name, {*known, ALL_COLUMNS}, partial(sniff, known=known))
        if isinstance(found, Text):
            return typed_columns(self.journal, found, lambda _: "text")
        return self._nothing(vectors) if found is None else found

    def details(self, source: Any, name: str, side: Side) -> DataFrame:
        """Read a table with one row for each id, and no need of vectors."""
        is_named = name != side.name and bool(side.details_columns)
        found: DataFrame | Text | None
        if is_location(source):
            known = {*side.known, *map(normalized, filter(None, (side.details_id_col, *side.details_columns)))}
            found = self._open(source, name, known, partial(sniff, known={"id", *known}, is_named=is_named), side)
        else:
            found = in_memory.ids_frame(self.journal, self.spark, source, name)
        if found is None:
            return self._nothing(side.id_col)
        if not isinstance(found, Text):
            return found.toDF(*given_names(found.columns, name, side)) if is_named else found
        text = found.named(given_names(found.layout.names, name, side)) if is_named else found
        if not text.layout.has_header:
            # The items beside an index have no such flag.
            other_way = "" if name == side.name else f", or name its columns with {flag(f'{name}_columns')}"
            raise InputError(f"{name}: the file has no header. Add one{other_way}.")
        # Beside an index, the columns of vectors show whether the items have some that the index lacks.
        kinds: dict[str, FieldKind] = dict.fromkeys(side.find_features(text.layout.names)[:1], "text")
        kinds |= dict.fromkeys(id_columns(text.layout.names, name, side), "id")
        return typed_columns(self.journal, text, lambda column: kinds.get(column) or named_kind(side, column))

    def pairs(
        self,
        source: Any,
        name: str,
        named: Named,
        layout: str = "auto",
        model: Sequence[str] = (),
        known: Known = tuple,
    ) -> DataFrame:
        """Read pairs as `user` and `item`. `model` has an ALS model's column names."""
        names = [own or usual for own, usual in zip(named, model or USUAL_NAMES, strict=False)]
        found = self._open_pairs(source, name, [*named, *model], layout)
        if found is None:
            found = self._nothing(*names)
        elif isinstance(found, Text) and found.layout.kind == "json" and is_result(found.layout.names):
            found = self._json_result(found)
        elif isinstance(found, Text):
            if not found.layout.has_header:
                found = headers.with_pair_names(self.journal, found, names, known, may_be_lists=layout == "auto")
            ids = {*_ID_NAMES, *map(normalized, [*names, *model]), "rank"}
            found = typed_columns(self.journal, found, lambda column: "id" if normalized(column) in ids else "unused")
        elif not is_location(source) and not in_memory.has_column_names(source):
            found = found.withColumnsRenamed(dict(zip(USUAL_NAMES, names, strict=False)))
        return pick_pairs(self.journal, found, name, named, model, known)

    def ratings(self, source: Any, named: RatingColumns, layout: str = "auto") -> DataFrame:
        """Read ratings. For a split, all their other columns are needed too, and those of a text stay text."""
        time_col, keeps_all = getattr(named, "time_col", None), isinstance(named, SplitSettings)
        names = [named.user_col, named.item_col, named.rating_col, time_col]
        found = self._open_pairs(source, "ratings", names, layout, keeps_all)
        if not isinstance(found, Text):
            return self._nothing(named.user_col or "user_id", named.item_col or "item_id") if found is None else found
        if not found.layout.has_header:
            found = headers.with_rating_names(self.journal, found, named, may_be_lists=layout == "auto")
        kinds: dict[str, FieldKind] = dict(
            zip(rating_names(self.journal, found.layout.names, named), ("id", "id", "number"), strict=False)
        )
        return typed_columns(self.journal, found, lambda column: kinds.get(column, "text" if keeps_all else "unused"))

    def lists(self, source: Any, named: Sequence[str | None] = ()) -> DataFrame:
        """Read finished lists. Text must have a header, and holds them flat. Its ids may be `named`."""
        if not is_location(source):
            return in_memory.ids_frame(self.journal, self.spark, source, "lists")
        kinds: dict[str, FieldKind] = dict.fromkeys([*_ID_NAMES, *map(normalized, filter(None, named))], "id")
        known = {"rank", *kinds, *ALIASES["rating"]}
        found = self._open(source, "lists", known, partial(sniff, known=known))
        if found is None:
            raise InputError(f"lists: {source} is blank.")
        if not isinstance(found, Text):
            return found
        if found.layout.kind == "json":
            return self._json_result(found)
        if not found.layout.has_header:
            raise InputError(f"lists: {source} has no header. Name its columns, such as user_id, rank and item_id.")
        kinds |= dict.fromkeys(("rank", "score", "rating", "prediction"), "number")
        rows = typed_columns(self.journal, found, lambda column: kinds.get(normalized(column), "text"))
        return rows.drop(*filter(roles.is_pandas_index, rows.columns), "")

    def item_ids(
        self, source: Any, name: str, settings: Settings, items: Callable[[], DataFrame], model: Sequence[str] = ()
    ) -> DataFrame:
        """Read a list of ids, such as `deny`. `items` gives the `id` of all items."""
        if not is_location(source):
            return in_memory.ids_frame(self.journal, self.spark, source, name)
        known = {*map(normalized, (settings.exclude_item_col, settings.item_id_col, *model)), *ALIASES["item_id"]}
        found = self._open(source, name, known, partial(sniff, known=known, one_column=True))
        if found is None:
            text = f"{name}: {source} is blank, as a failed export is. A list of no ids has a header."
            self.journal.stop("empty-input", text)
            return self._nothing("item_id")
        if not isinstance(found, Text):
            return found
        column = roles.list_column(self.journal, found.layout.names, name, settings, model)
        if not column:
            self.journal.record_reading(name, item="field 1")
            found = found.named([column := model[1] if model else "item_id"])
        elif len(found.layout.names) == 1 and found.layout.kind != "json" and share_known([[column]], [items()]):
            raise InputError(f"{name}: its first line, {column!r}, could be a header or an item. Put item_id above it.")
        kinds: dict[str, FieldKind] = dict.fromkeys(("rank", "score") if name == "fallback" else (), "number")
        return typed_columns(
            self.journal, found, lambda own: "id" if own == column else kinds.get(own.lower(), "unused")
        )

    def _open(
        self, location: Any, name: str, known: Collection[str], sniffer: Sniffer, side: Side | None = None
    ) -> DataFrame | Text | None:
        return open_location(self.journal, self.spark, os.fspath(location), name, known, sniffer, self.encoding, side)

    def _open_pairs(
        self, source: Any, name: str, named: Sequence[str | None], layout: str, needs_all: bool = False
    ) -> DataFrame | Text | None:
        if not is_location(source):
            return in_memory.pairs_frame(self.journal, self.spark, source, name)
        known = {alias for aliases in ALIASES.values() for alias in aliases} | set(map(normalized, filter(None, named)))
        sniffer = partial(sniff_pairs, known=known, line_format=layout)
        return self._open(source, name, {*known, ALL_COLUMNS} if needs_all else known, sniffer)

    def _json_result(self, text: Text) -> DataFrame:
        return read_json_result(self.spark, text.files[0].rpartition("/")[0], list(map(escape_glob, text.files)))

    def _nothing(self, *id_columns: str) -> DataFrame:
        return self.spark.range(0).select([F.col("id").alias(column) for column in id_columns])
