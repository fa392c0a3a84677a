"""Finding Arrow values, such as ids, among known ones."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from alsh_spark.core.data.arrays import Array, Ragged, offsets_of

# A hash table of a larger catalogue's ids would take every worker hundreds of megabytes.
_MOST_HASHED_IDS = 2**21


def places_in(values: pa.ChunkedArray, known: pa.Array) -> pa.ChunkedArray:
    """Return each value's place in `known`, or null if it is not there."""
    known = known.cast(values.type)
    if len(known) <= _MOST_HASHED_IDS:
        return pc.index_in(values, value_set=known)
    listed = pc.indices_nonzero(pc.is_in(known, value_set=values.combine_chunks()))
    return pc.take(listed.cast(pa.int32()), pc.index_in(values, value_set=known.take(listed)))


def count_below(values: pa.Array, known: pa.Array, or_equal: bool = False) -> Array:
    """Return, for each value, how many of the sorted `known` are lower. For a null that is none.

    This is a bisection for all values at once. Unlike a hash table, it needs no memory for each known value.
    """
    is_lower = pc.less_equal if or_equal else pc.less
    counts = np.zeros(len(values), np.int64)
    for jump in 2 ** np.arange(len(known).bit_length())[::-1]:
        ahead = np.minimum(counts + jump, len(known))
        is_reached = is_lower(known.take(ahead - 1), values).fill_null(False)
        counts = np.where(is_reached.to_numpy(zero_copy_only=False), ahead, counts)
    return counts


def list_lengths(lists: pa.ChunkedArray) -> Array:
    """Return the length of each list, with 0 for a null."""
    return pc.list_value_length(lists).fill_null(0).to_numpy()


def to_numbers(lists: pa.ChunkedArray, known: pa.Array) -> Ragged:
    """Replace each value of each list by its place in `known`. Values that are not there are left out."""
    return as_ragged(list_lengths(lists), places_in(pc.list_flatten(lists), known))


def as_ragged(lengths: Array, values: pa.ChunkedArray) -> Ragged:
    """Cut values into lists of these lengths, and leave out the nulls."""
    offsets = offsets_of(lengths)
    if values.null_count:
        offsets = offsets_of(values.is_valid().to_numpy(zero_copy_only=False))[offsets]
    return Ragged(offsets, values.drop_null().to_numpy())
