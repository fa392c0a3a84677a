"""An Estimator and a Model for `pyspark.ml` pipelines. They are thin covers over `build_index` and `Index`."""

import re
from typing import Any, TypeVar
from urllib.parse import unquote, urlsplit

from pyspark.errors import IllegalArgumentException
from pyspark.ml import Estimator, Model
from pyspark.ml.param import Param, Params, TypeConverters
from pyspark.ml.util import DefaultParamsReadable, DefaultParamsReader, DefaultParamsWritable, DefaultParamsWriter
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from alsh_spark.api import recommend
from alsh_spark.config.gates import CALL_GATES, split_gates
from alsh_spark.config.options import value_type
from alsh_spark.config.settings import QUERY_SETTINGS, Settings
from alsh_spark.config.signatures import SEARCH_OPTIONS
from alsh_spark.errors import OutputError, SettingsError
from alsh_spark.index import Index, build_index, load_index
from alsh_spark.reading.columns.names import find_name, matching
from alsh_spark.reading.where.syntax import USER, columns_named
from alsh_spark.spark.capabilities import spark_context
from alsh_spark.storage.catalog import quoted
from alsh_spark.storage.locations import resolve_input, store_for_reading

__all__ = ["TopK", "TopKModel"]

Stage = TypeVar("Stage", bound="_TopKParams")

_SETTINGS = (
    *("k", "recall", "similarity", "method", "seed", "on_invalid", "cold_users"),
    *("where", "group_col", "seen_col", "min_score", "max_score", "quota_col", "quota", "diversity"),
    *("max_users_per_item", "user_bias_col", "item_bias_col", "item_weight_col", "global_mean"),
    *CALL_GATES,
)
"""The settings of a search that are Params too, in camel case."""

_CONVERTERS = {
    bool: TypeConverters.toBoolean,
    int: TypeConverters.toInt,
    float: TypeConverters.toFloat,
    str: TypeConverters.toString,
}
_DEFAULTS: dict[str, Any] = {}


def _camel_case(name: str) -> str:
    return re.sub(r"_(\w)", lambda letter: letter[1].upper(), name)


class _TopKParams(Params):
    """The parameters that the estimator hands on to its model. `_declare` adds each, with its getter and its setter."""

    def __init__(self, **params: Any) -> None:
        super().__init__()
        self._setDefault(**_DEFAULTS)
        self.setParams(**params)

    def setParams(self: Stage, **params: Any) -> Stage:
        """Set these Params, and return the stage."""
        if unknown := params.keys() - _DEFAULTS.keys():
            raise TypeError(f"{type(self).__name__} got an unexpected keyword argument {min(unknown)!r}")
        return self._set(**params)

    def write(self) -> DefaultParamsWriter:
        """Return a writer that stores the parameters and, for a model, what it searches."""
        return _Writer(self)

    def _settings(self) -> dict[str, Any]:
        settings = {name: self.getOrDefault(_camel_case(name)) for name in _SETTINGS}
        return settings | {"user_id_col": "id", "user_features_col": "features"}

    def _vectors(self, dataset: DataFrame, side: str) -> DataFrame:
        """Return `id` and `features`, and those other columns that a rule names."""
        named = [value for name, value in self._settings().items() if name.endswith("_col") and value]
        named += columns_named(self.getOrDefault("where"), side)
        others = {column for name in named for column in matching(name.partition(".")[0], dataset.columns)}
        others |= {column for name in named for column in matching(name, dataset.columns)}
        own = (
            F.col(quoted(find_name(self.getOrDefault(f"{role}Col"), dataset.columns, f"{side}s"))).alias(role)
            for role in ("id", "features")
        )
        return dataset.select(
            *own, *(quoted(name) for name in sorted(others) if name.lower() not in ("id", "features"))
        )


def _declare(name: str, meaning: str, default: Any, kind: type = str) -> None:
    def getter(self: _TopKParams) -> Any:
        return self.getOrDefault(name)

    def setter(self: Stage, value: Any) -> Stage:
        return self._set(**{name: value})

    _DEFAULTS[name] = default
    setattr(_TopKParams, name, Param(Params._dummy(), name, meaning, _CONVERTERS[kind]))
    for verb, method in (("get", getter), ("set", setter)):
        method.__doc__ = f"{verb.capitalize()} the value of `{name}`."
        setattr(_TopKParams, verb + name[0].upper() + name[1:], method)


_declare("idCol", "The id column, of the items and of the users", "id")
_declare("featuresCol", "The vector column, of the items and of the users", "features")
_declare("outputCol", "The column that gets each row's list", "recommendations")
for _option in SEARCH_OPTIONS:
    if _option.name in _SETTINGS:
        _default = None if _option.default == () else _option.default
        _declare(_camel_case(_option.name), _option.metadata["doc"], _default, value_type(_option))


class TopKModel(_TopKParams, Model, DefaultParamsWritable, DefaultParamsReadable["TopKModel"]):
    """Adds to each row the k items that score best with its vector.

    A Param that the fit has fixed, such as `similarity`, cannot be changed here: `transform` raises `SettingsError`.

    Attributes:
        index: The index of the items. Where a rule compares them with the users, none can be built before those come.
        items: In that case, the items themselves.
    """

    index: Index
    items: DataFrame | None = None

    def _transform(self, dataset: DataFrame) -> DataFrame:
        id_col, output_col = self.getOrDefault("idCol"), self.getOrDefault("outputCol")
        if matching(output_col, dataset.columns):
            raise IllegalArgumentException(f"Output column {output_col} already exists.")
        users, settings = self._vectors(dataset, "user"), self._settings()
        if self.items is None:
            lists = self.index.recommend(users, **settings)
        else:
            lists = recommend(users, self.items, **settings)
        lists = lists.select(lists.columns[0], "recommendations").toDF(id_col, output_col)
        return dataset.join(lists, id_col, "left").select(
            [F.col(quoted(name)) for name in (*dataset.columns, output_col)]
        )

    @classmethod
    def read(cls) -> "DefaultParamsReader[TopKModel]":
        """Return a reader for what `write` has stored."""
        return _ModelReader(cls)


class TopK(_TopKParams, Estimator[TopKModel], DefaultParamsWritable, DefaultParamsReadable["TopK"]):
    """Fits an index to the items. The model then transforms users, and measures its recall on them.

    The keywords are its Params, each with a getter and a setter: `idCol`, `featuresCol`, `outputCol`, `k`, `recall`,
    `similarity`, and the rules in camel case, such as `where`, `seenCol` and `quotaCol`. `explainParams()` lists all.
    """

    def _fit(self, dataset: DataFrame) -> TopKModel:
        model = self._copyValues(TopKModel())
        items, settings = self._vectors(dataset, "item"), self._settings()
        if Settings.of(split_gates(settings)[1]).cold_users == "fallback":
            raise SettingsError("a stage has no fallback list, so coldUsers must be error or empty.")
        if settings["user_bias_col"] or columns_named(settings["where"], USER):
            model.items = items
            return model
        # The items stand in for the users, who come later. If they are unlike those, each query tunes again.
        fixed = {name: value for name, value in settings.items() if name not in QUERY_SETTINGS}
        model.index = build_index(items, items, settings["k"], on_invalid=settings["on_invalid"], **fixed)
        return model


class _Writer(DefaultParamsWriter):
    instance: _TopKParams

    def save(self, path: str) -> None:
        items = getattr(self.instance, "items", None)
        if self.shouldOverwrite and items is not None:
            folder = urlsplit(resolve_input(self.sparkSession, path)).path.rstrip("/")
            if any(unquote(urlsplit(file).path).startswith(f"{folder}/") for file in items.inputFiles()):
                raise SettingsError(f"this model still reads its items from {path}, so it cannot be saved over that.")
        if self.shouldOverwrite:
            _require_a_stage_or_nothing(self.sparkSession, path)
        super().save(path)

    def _handleOverwrite(self, path: str) -> None:
        if spark_context(self.sparkSession) is not None:
            super()._handleOverwrite(path)
        else:
            from pyspark.ml.connect.readwrite import RemoteMLWriter

            RemoteMLWriter.handleOverwrite(path, True)

    def saveImpl(self, path: str) -> None:
        stage = self.instance
        has_items = isinstance(stage, TopKModel) and stage.items is not None
        self.saveMetadata(stage, path, _context_or_session(self), {"hasItems": has_items})
        if isinstance(stage, TopKModel) and stage.items is not None:
            stage.items.write.parquet(f"{path}/items")
        elif isinstance(stage, TopKModel):
            stage.index.save(f"{path}/index")


def _require_a_stage_or_nothing(spark: SparkSession, path: str) -> None:
    """Refuse to overwrite other files than a saved stage's, all of which Spark would delete."""
    path = resolve_input(spark, path)
    names = [name for name in store_for_reading(spark, path).names(path) or [] if not name.startswith(".")]
    if foreign := set(names) - {"metadata", "index", "items"} or ("metadata" not in names and set(names)):
        raise OutputError(f"output: {path} holds {min(foreign)!r}, and is no saved stage. Write somewhere else.")


class _ModelReader(DefaultParamsReader[TopKModel]):
    def load(self, path: str) -> TopKModel:
        model = super().load(path)
        if self.loadMetadata(path, _context_or_session(self)).get("hasItems"):
            model.items = self.sparkSession.read.parquet(f"{path}/items")
        else:
            model.index = load_index(f"{path}/index", self.sparkSession)
        return model


def _context_or_session(storage: DefaultParamsWriter | DefaultParamsReader[TopKModel]) -> Any:
    """Return what Spark stores a stage's metadata with. Spark 3.5 needs the context, and Connect has none."""
    return spark_context(storage.sparkSession) or storage.sparkSession
