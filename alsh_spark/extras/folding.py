"""Folding in: users' vectors from their ratings, for items whose vectors stay fixed.

With Y the (n, d) vectors of the items that a user rated, and r its ratings, the user's vector x is

    PureSVD:       x = Y'r
    explicit ALS:  (Y'Y + reg n I) x = Y'r
    implicit ALS:  (G + Y'CY + reg p I) x = the sum of (1 + c) y over the p positive ratings
    `implicit`:    (G + Y'(C - I)Y + reg I) x = the sum of c y over the positive ratings

where c = alpha |r| is the diagonal of C, and G is the Gram matrix of all items. The middle two are MLlib's own step.
With `nonnegative`, x is the best solution that has no negative value.
"""

from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import ArrayType, FloatType, StructType

from alsh_spark.config.rating_settings import FoldInSettings
from alsh_spark.config.settings import Settings
from alsh_spark.core.data.arrays import Array, Matrix, offsets_of
from alsh_spark.core.data.lookup import list_lengths, places_in
from alsh_spark.core.search.node import Node, VectorSpace
from alsh_spark.errors import SettingsError
from alsh_spark.extras.puresvd.ratings import checked
from alsh_spark.findings import FEW
from alsh_spark.journal import Journal
from alsh_spark.log import notice
from alsh_spark.pipeline.transform import transform_items
from alsh_spark.reading.checks.vectors import Vectors
from alsh_spark.reading.columns import ids
from alsh_spark.reading.columns.roles import Side
from alsh_spark.reading.ratings import pick_ratings
from alsh_spark.reading.reader import Reader
from alsh_spark.reading.stamps import side_of, stamp_metadata, stamp_of
from alsh_spark.spark.arrow import Batches
from alsh_spark.spark.failures import input_changed
from alsh_spark.spark.transport.shipping import map_with_value

_ITEMS_AT_ONCE = 2**16
_ORTHONORMAL = 1e-2
_USUAL_REG_PARAM = {"als": 0.1, "implicit-als": 0.01}
# `factorize` takes the mean, and a sparse matrix adds up. MLlib counts each rating by itself.
_FOR_A_REPEATED_PAIR = {"puresvd": F.avg, "implicit-als": F.sum}


def folded_in(reader: Reader, ratings: Any, items: Any, settings: FoldInSettings, layout: str = "auto") -> DataFrame:
    """Return `id` and `features` for each user of the ratings. One who rated no known item has a null vector."""
    if settings.nonnegative and not find_spec("scipy"):
        raise SettingsError("nonnegative needs SciPy, on the executors too. Install it.")
    journal = reader.journal
    ratings = pick_ratings(journal, reader.ratings(ratings, settings, layout), settings)
    items = reader.vectors(items, Side.of("item", Settings()))
    vectors = Vectors.of_items(journal, items)
    node = _held_items(vectors, journal)
    ratings, _, _ = checked(ratings, 1, journal)
    ratings = ratings.withColumn("item_id", ids.as_known_type(ratings, "item_id", "ratings", vectors.frame, "items"))
    _say_what_is_unknown(journal, ratings, vectors.frame)
    model = settings.model or _recognised_model(items, node.catalogue.vectors[:])
    if side_of(items, "features") == "users":
        journal.stop("swapped-sides", "items: these are the users of factorize. Pass its items.")
    reg_param = _USUAL_REG_PARAM.get(model) if settings.reg_param is None else settings.reg_param
    settings = replace(settings, model=model, reg_param=reg_param)
    if combine := _FOR_A_REPEATED_PAIR.get(model):
        ratings = ratings.groupBy("user_id", "item_id").agg(combine("rating").alias("rating"))
    per_user = ratings.groupBy("user_id").agg(F.collect_list(F.struct("item_id", "rating")).alias("rated"))
    schema = StructType().add("id", ratings.schema["user_id"].dataType)
    schema.add("features", ArrayType(FloatType()), metadata=stamp_metadata(stamp_of(items, "features"), "users"))
    is_implicit = settings.implicit_prefs or settings.model == "implicit-als"
    held = (node.ids, node.catalogue.vectors, _gram(node.catalogue.vectors[:]) if is_implicit else None)
    return map_with_value(held, per_user, partial(_solve_users, settings=settings), schema)


def _recognised_model(items: DataFrame, vectors: Matrix) -> str:
    """Return "puresvd" for items that bear the stamp of `factorize` or have orthonormal columns, and refuse others."""
    if stamp_of(items, "features") or np.allclose(_gram(vectors), np.eye(vectors.shape[1]), atol=_ORTHONORMAL):
        return "puresvd"
    raise SettingsError(
        "items: these vectors are not from factorize, and each model has its own formula for a user. Say what made "
        "them with --model als, --model implicit-als or --model puresvd (model in Python)."
    )


def _held_items(vectors: Vectors, journal: Journal) -> Node:
    count, dimensions = vectors.count(), vectors.usual_dimensions()
    rows = vectors.collect(count, dimensions)
    if rows is None:
        rows = vectors.cleaned(dimensions, journal).collect(count, dimensions)
    if rows is None:
        raise input_changed("items", "invalid rows came and went")
    return transform_items(0, [rows], VectorSpace(dimensions))


def _say_what_is_unknown(journal: Journal, ratings: DataFrame, items: DataFrame) -> None:
    joined = ratings.join(items.select("id"), F.col("item_id") == F.col("id"), "left")
    total, known = joined.agg(F.count("*"), F.count("id")).collect()[0]
    if known < total:
        text = f"ratings: {total - known:,} of {total:,} are of items that have no vector, and are left out."
        if known < total / 2:
            journal.stop("unmatched-ids", f"{text} Are these the right items?", unless=total < FEW)
        else:
            notice(text)


def _gram(vectors: Matrix) -> Matrix:
    blocks = (
        vectors[start : start + _ITEMS_AT_ONCE].astype(np.float64) for start in range(0, len(vectors), _ITEMS_AT_ONCE)
    )
    return np.asarray(sum(block.T @ block for block in blocks))


def _solve_users(held: tuple[pa.Array, Matrix, Matrix | None], batches: Batches, settings: FoldInSettings) -> Batches:
    item_ids, vectors, gram = held
    for batch in batches:
        rated = batch["rated"].flatten()
        rows = places_in(pa.chunked_array([rated.field(0)]), item_ids).fill_null(-1).to_numpy()
        values = rated.field(1).to_numpy().astype(np.float64)
        solved = []
        for start, end in pairwise(offsets_of(list_lengths(pa.chunked_array([batch["rated"]])))):
            known = start + np.flatnonzero(rows[start:end] >= 0)
            own = vectors[rows[known]].astype(np.float64)
            solved.append(_solve(own, values[known], gram, settings).astype(np.float32) if len(known) else None)
        yield pa.record_batch([batch["user_id"], pa.array(solved, pa.list_(pa.float32()))], names=["id", "features"])


def _solve(rated: Matrix, ratings: Array, gram: Matrix | None, settings: FoldInSettings) -> Array:
    """Return one user's vector, by the formulas at the top of this file."""
    if settings.model == "puresvd":
        return np.asarray(ratings @ rated)
    if gram is None:
        normal = rated.T @ rated
        target = ratings @ rated
        count = len(ratings)
    elif settings.model == "implicit-als":
        confidence = settings.alpha * np.abs(ratings)
        normal = gram + (rated.T * (confidence - 1)) @ rated
        target = (confidence * (ratings > 0)) @ rated
        count = 1
    else:
        confidence = settings.alpha * np.abs(ratings)
        normal = gram + (rated.T * confidence) @ rated
        target = ((1 + confidence) * (ratings > 0)) @ rated
        count = int((ratings > 0).sum())
    ridge = (settings.reg_param or 0) * count
    normal = normal + ridge * np.eye(len(normal))
    if settings.nonnegative:
        return _nonnegative_solution(normal, target)
    if ridge > 0:
        return np.linalg.solve(normal, target)
    return np.linalg.lstsq(normal, target, rcond=None)[0]


def _nonnegative_solution(normal: Matrix, target: Array) -> Array:
    """Solve normal equations with no negative value, as least squares on a square root of their matrix."""
    from scipy.optimize import nnls

    values, axes = np.linalg.eigh(normal)
    is_kept = values > 1e-12 * values[-1]
    if not (is_kept.any() and target.any()):
        return np.zeros(len(target))
    roots, axes = np.sqrt(values[is_kept]), axes[:, is_kept].T
    return np.asarray(nnls(roots[:, None] * axes, axes @ target / roots, maxiter=100 * len(target))[0])
