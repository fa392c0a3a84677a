"""Lists as rows: from a search's item numbers and scores to the Arrow rows that leave a task."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql.types import ArrayType, DataType, FloatType, LongType, StructField, StructType

from alsh_spark.core.data.arrays import Array, Matrix, Ragged, offsets_of
from alsh_spark.core.search.find import Found, final_lists
from alsh_spark.core.search.node import Node, VectorSpace
from alsh_spark.core.shaping.diversity import diversified
from alsh_spark.core.shaping.shape import Shape
from alsh_spark.pipeline.rules import claim_lengths
from alsh_spark.pipeline.transform import UserBatch
from alsh_spark.spark.arrow import Batches, list_column, vector_column

UNITS = StructType().add("offset", "double").add("length", "double")
"""What all of a user's scores share, and the length of its vector. A *claim* is a score without these two."""

DETAILS = ("category", "direction")
"""The fields that a pair may have only until its list is shaped."""

_EXPONENT = StructType().add("exponent", "integer")
_PAIRS_AT_ONCE = 2**21


@dataclass(frozen=True)
class Listed:
    """What is known of the items that some lists refer to by number. The numbers are in the order of the ids."""

    ids: pa.Array
    categories: pa.Array | None
    """Under a quota, the category of each item, or its list of them."""
    directions_of: Callable[[Array], Matrix]
    """Returns the unit vectors of some items, in the caller's own coordinates."""

    @classmethod
    def on(cls, node: Node, has_category_lists: bool = False) -> "Listed":
        """Return the items of a node."""
        quota = node.catalogue.quota
        categories = None if quota is None else pa.array(quota.categories)
        if has_category_lists:
            categories = next(own.values for own in node.terms if own.term.is_of_the_quota)
        return cls(node.ids, categories, node.directions_of)

    @classmethod
    def of_pairs(cls, pairs: pa.StructArray) -> tuple["Listed", Array]:
        """Return the distinct items among the pairs of lists that are not final or not shaped, and each pair's item."""
        ids, numbers = numbered(pairs.field(0))
        places = np.zeros(len(ids), np.int64)
        places[numbers[::-1]] = np.arange(len(numbers))[::-1]
        has_categories = pairs.type.get_field_index("category") >= 0

        def directions_of(items: Array) -> Matrix:
            values = pairs.field("direction").flatten().to_numpy()
            return values.reshape(len(pairs), -1)[places[items]] if len(pairs) else np.zeros((0, 1), np.float32)

        return cls(ids, pairs.field("category").take(places) if has_categories else None, directions_of), numbers


def score_exponents(users: UserBatch, space: VectorSpace) -> Array:
    """Return the power of two that restores each user's true scores. The unit of distances is such a power too."""
    exponents = users.queries.exponents
    return np.full_like(exponents, round(np.log2(space.distance_unit))) if space.distance_unit else exponents


def numbered(ids: pa.Array) -> tuple[pa.Array, Array]:
    """Return the distinct ids in order, and the place of each given id among them."""
    encoded = ids.dictionary_encode()
    by_id = pc.sort_indices(encoded.dictionary).to_numpy()
    return encoded.dictionary.take(by_id), np.argsort(by_id)[encoded.indices.to_numpy()]


@dataclass(frozen=True)
class ListSpec:
    """The length, the columns and the cut-offs of the lists that a search is to make."""

    k: int
    """How many items are searched for. `shape` may cut the lists to fewer."""
    names: tuple[str, str]
    """The names of the id columns: the user's, and then the item's."""
    id_types: tuple[DataType, DataType]
    heavy_history: float
    """Users who have seen more items than this are searched exactly."""
    min_score: float | None = None
    quota: int | None = None
    is_cosine: bool = False
    """Whether the inner products are cosines, and so lie from -1 to 1."""
    shape: Shape | None = None
    dimensions: int = 0
    is_final: bool = True
    """False for a node's maxima, which the reduce step has yet to merge.

    Maxima keep the scores of the rescaled user (see `Queries`), so that no rounding makes two of them tie.
    """
    is_shaped: bool = True
    """False for final lists that a later step is to shape."""

    @property
    def schema(self) -> StructType:
        """The schema of the lists, which have one row per user."""
        pair = StructType().add(self.names[1], self.id_types[1]).add("score", FloatType())
        for name, kind in self._details.items():
            pair.add(name, kind)
        row = StructType().add(self.names[0], self.id_types[0]).add("recommendations", ArrayType(pair))
        return StructType([*row, *(UNITS if self._has_units else ()), *(() if self.is_final else _EXPONENT)])

    @property
    def pair_schema(self) -> StructType:
        """The schema of single pairs."""
        return StructType([*map(StructField, self.names, self.id_types), StructField("score", FloatType())])

    @property
    def pair_weight(self) -> int:
        """How many plain pairs would take the room of one that has yet to be shaped."""
        return 1 + self.dimensions // 4 if self.shape and self.shape.diversity else 1

    @property
    def _details(self) -> dict[str, DataType]:
        """The fields that a pair has beside its id and score, for the steps that are still to come."""
        details: dict[str, DataType] = {}
        if self.is_final and self.is_shaped:
            return details
        if self.quota or self._has_category_lists:
            details["category"] = ArrayType(LongType()) if self._has_category_lists else LongType()
        if self.shape and self.shape.diversity:
            details["direction"] = ArrayType(FloatType())
        return details

    @property
    def _has_units(self) -> bool:
        return not self.is_final or (not self.is_shaped and self.shape is not None and self.shape.cap is not None)

    @property
    def _has_category_lists(self) -> bool:
        return self.shape is not None and self.shape.list_quota is not None

    def send(self, node: Node, users: UserBatch, found: Found, chosen: Array | None = None) -> Batches:
        """Yield the lists that a node has found for a batch of users, or for the `chosen` rows of it."""
        ids = users.rows["id"].combine_chunks()
        exponents = score_exponents(users, node.space)
        lengths = claim_lengths(users.queries, node.space)
        listed = Listed.on(node, self._has_category_lists)
        chosen = np.arange(len(ids)) if chosen is None else chosen
        pairs = len(chosen) * self.k * self.pair_weight if "direction" in self._details else 0
        for rows in np.array_split(chosen, pairs // _PAIRS_AT_ONCE + 1):
            offsets = None if users.offsets is None else users.offsets[rows]
            yield self.rows_of_keys(
                ids.take(rows), listed, found.best.keys[rows], exponents[rows], offsets, lengths[rows]
            )

    def rows_of_keys(
        self, user_ids: pa.Array, listed: Listed, keys: Matrix, exponents: Array, offsets: Array | None, lengths: Array
    ) -> pa.RecordBatch:
        """Return rows of `schema`.

        Args:
            user_ids: (users,).
            listed: the items that the numbers in `keys` refer to.
            keys: (users, k) packed scores and item numbers, as `TopK` holds them.
            exponents: (users,) the power of two that restores each user's scores.
            offsets: (users,) the part of each user's scores that is the same for all items.
            lengths: (users,) the length of each user's vector, or 1 where scores do not grow with it.
        """
        units = [np.zeros(len(keys)) if offsets is None else offsets, lengths] if self._has_units else []
        if not self.is_final:
            sizes, items, scores = final_lists(keys, np.zeros_like(exponents))
            more = [*units, exponents.astype(np.int32)]
            return self._rows_of(user_ids, listed, Ragged(offsets_of(sizes), items), scores, *more)
        keys = keys[:, : self.shape.pool] if self.shape and self.is_shaped else keys
        sizes, items, scores = final_lists(keys, exponents, offsets, self.min_score, self.is_cosine)
        return self._rows_of(user_ids, listed, Ragged(offsets_of(sizes), items), scores, *units)

    def _rows_of(
        self, user_ids: pa.Array, listed: Listed, lists: Ragged, scores: Array, *more: Array
    ) -> pa.RecordBatch:
        """Return rows of `schema`, from each user's item numbers and all their scores. `more` are its last columns."""
        if self.shape and self.shape.diversity and not self._details:
            places = diversified(lists, scores, listed.directions_of, self.shape.length, self.shape.diversity)
            lists, scores = Ragged(places.offsets, lists.values[places.values]), scores[places.values]
        fields = {self.names[1]: listed.ids.take(lists.values), "score": pa.array(scores)}
        if "category" in self._details and listed.categories is not None:
            fields["category"] = listed.categories.take(lists.values)
        if "direction" in self._details:
            fields["direction"] = vector_column(listed.directions_of(lists.values))
        pairs = pa.StructArray.from_arrays(list(fields.values()), list(fields))
        return pa.record_batch([user_ids, list_column(lists.offsets, pairs), *more], names=self.schema.names)
