"""The audit's truth, which must not share the search's rounding.

For most users, float32 is far finer than the differences between their scores, so it gives the same answers as float64
would. For the others, every finalist is scored again in float64, from the vectors as the caller gave them.
"""

import pickle
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from alsh_spark.core.data.arrays import Array, Matrix, Ragged
from alsh_spark.core.data.lookup import places_in
from alsh_spark.core.search.node import Node, VectorSpace
from alsh_spark.core.tuning.answers import within_reach
from alsh_spark.core.tuning.audit import TIE, user_recalls
from alsh_spark.core.tuning.ranked import Ranked
from alsh_spark.core.tuning.rehearsal import Rehearsal
from alsh_spark.pipeline.plans.placed import PlacedItems
from alsh_spark.pipeline.transform import bare_queries
from alsh_spark.reading.arrow_tables import to_frame
from alsh_spark.spark.arrow import Batches
from alsh_spark.spark.collecting import collect_arrow

# Scores tie if they differ by less than this share of a user's spread of scores, and by no more than rounding.
_TIE_IN_SPREADS = 1e-4
_TIE_IN_FLOAT64 = 1e-15


def true_recalls(
    tried: Rehearsal, rows: pa.Table, users: DataFrame, items: PlacedItems, k: int, with_an_answer: int = 0
) -> tuple[Array, Array]:
    """Return each audited user's recall@k, and whether float32 alone could have cost the user an answer.

    Args:
        tried: what the searches found on all nodes.
        rows: the audited users.
        users: all users, with their vectors as they were given.
        items: the catalogue.
        k: the length of the lists.
        with_an_answer: `min_score` is lowered until this many users reach it. The searches must have ignored it.
    """
    space = items.space
    queries = bare_queries(rows, space)
    lists, finalists = (Ranked.merged([tried.found], k, space.quota), tried.finalists)
    answers = Ranked.merged([finalists], k, space.quota)
    last = np.nan_to_num(answers.last(answers.scores), neginf=0)
    if queries.points is not None:
        spreads = np.abs(np.einsum("ij,ij->i", queries.points, queries.points) / 2 - last)
    else:
        usual = np.ldexp(queries.vectors.astype(np.float64) @ tried.some_items.T, queries.exponents[:, None])
        spreads = np.maximum(np.abs(last - np.median(usual, axis=1)), usual.std(axis=1))
    sizes = answers.last(answers.sizes)
    tolerances = 2 * TIE * sizes
    is_unresolved = np.isfinite(answers.scores[:, 0]) & (tolerances > _TIE_IN_SPREADS * spreads)
    # Bits are counted without rounding.
    is_unresolved &= not space.has_bits
    if is_unresolved.any():
        vectors = _given_users(rows, users, space, is_unresolved)
        lists, finalists = _rescored([lists, finalists], is_unresolved, vectors, items)
        answers = Ranked.merged([finalists, lists], k, space.quota)
        if queries.points is not None:
            spreads = np.abs(np.einsum("ij,ij->i", queries.points, queries.points) / 2 - answers.last(answers.scores))
        finest = np.maximum(_TIE_IN_SPREADS * spreads, _TIE_IN_FLOAT64 * space.width * np.abs(last))
        tolerances = np.where(is_unresolved, np.minimum(finest, tolerances), tolerances)
    least = None if queries.min_scores is None else np.ldexp(queries.min_scores, queries.exponents)
    if least is not None and with_an_answer:
        least = within_reach(least, answers.scores[:, 0], with_an_answer)
    return user_recalls(lists, answers, tolerances, least, space.quota), is_unresolved


def _given_users(rows: pa.Table, users: DataFrame, space: VectorSpace, is_wanted: Array) -> Matrix:
    """Return the (users, width) float64 vectors of the wanted `rows`, and zeros for the others."""
    ids = rows["id"].combine_chunks()
    given = rows.filter(is_wanted)
    if not _has_floats(users):
        columns = [name for name in ("id", "features", "weight") if name in users.columns]
        given = collect_arrow(_rows_of(users.select(columns), given["id"].combine_chunks()))
    vectors = np.zeros((len(ids), space.width))
    vectors[:, space.dimensions :] = 1
    vectors[places_in(given["id"], ids).to_numpy(), : space.dimensions] = _in_float64(given, space)
    return vectors


def _has_floats(frame: DataFrame) -> bool:
    """Return whether the caller's vectors are float32, so that reading them as such has lost no digit."""
    return frame.schema["features"].dataType.simpleString() == "array<float>"


def _rescored(parts: list[Ranked], is_wanted: Array, users: Matrix, items: PlacedItems) -> list[Ranked]:
    """Return the lists with float64 scores for the wanted users. They are then no longer in order."""
    owners = np.concatenate([np.repeat(np.arange(len(users)), part.scores.shape[1]) for part in parts])
    scores = np.concatenate([part.scores.ravel() for part in parts])
    places = np.flatnonzero(is_wanted[owners] & np.isfinite(scores))
    encoded = pa.concat_arrays([part.ids for part in parts]).take(places).dictionary_encode()
    wanted = encoded.dictionary
    places_by_item = Ragged.of_pairs(encoded.indices.to_numpy(), places, len(wanted))
    space = items.space

    def score(numbers: Array, vectors: Matrix) -> tuple[Array, Array]:
        """Return the places and the scores of the pairs of `wanted[numbers]`, whose vectors these are."""
        if space.distance_unit:
            vectors[:, -1] = -np.einsum("ij,ij->i", vectors[:, :-1], vectors[:, :-1]) / 2
        own = places_by_item.take(numbers)
        found = [(users[owners[own[row]]] * vector).sum(axis=1) for row, vector in enumerate(vectors)]
        return own.values, np.concatenate([np.zeros(0), *found])

    def score_rows(batches: Batches) -> Batches:
        for batch in batches:
            rows = pa.Table.from_batches([batch])
            vectors = np.zeros((len(rows), space.width))
            vectors[:, : space.dimensions] = _in_float64(rows, space)
            if space.has_item_bias:
                vectors[:, -1] = rows["bias"].to_numpy()
            if space.common_part is not None:
                vectors -= space.common_part
            scored = score(places_in(rows["id"], wanted).to_numpy(), vectors)
            yield pa.record_batch([[pickle.dumps(scored)]], names=["scored"])

    def score_node(node: Node) -> tuple[Array, Array]:
        held = places_in(pa.chunked_array([wanted]), node.ids)
        return score(np.flatnonzero(held.is_valid()), node.catalogue.in_float64(held.drop_null().to_numpy()))

    are_as_given = not (space.cosine or space.has_item_bias or space.has_weights or space.centre)
    if items.given is None or (are_as_given and _has_floats(items.given)):
        scored = items.nodes.collect(score_node)
    else:
        rows = _rows_of(items.given, wanted).mapInArrow(score_rows, "scored binary").collect()
        scored = [pickle.loads(row.scored) for row in rows]
    for own_places, own_scores in scored:
        scores[own_places] = own_scores
    pieces = np.split(scores, np.cumsum([part.scores.size for part in parts])[:-1])
    return [replace(part, scores=piece.reshape(part.scores.shape)) for part, piece in zip(parts, pieces, strict=True)]


def _rows_of(frame: DataFrame, ids: pa.Array) -> DataFrame:
    return frame.join(F.broadcast(to_frame(frame.sparkSession, pa.table({"id": ids}))), "id", "left_semi")


def _in_float64(rows: pa.Table, space: VectorSpace) -> Matrix:
    vectors = pc.list_flatten(rows["features"]).to_numpy().astype(np.float64).reshape(len(rows), space.dimensions)
    if space.cosine:
        lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
        vectors /= np.where(lengths > 0, lengths, 1)
    return vectors * rows["weight"].to_numpy()[:, None] if "weight" in rows.column_names else vectors
