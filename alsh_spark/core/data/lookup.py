"""Finding ids among known ones."""

import pyarrow as pa
import pyarrow.compute as pc

# A hash table of a larger catalogue's ids would take every worker hundreds of megabytes.
_MOST_HASHED_IDS = 2**21


def places_in(values: pa.ChunkedArray, known: pa.Array) -> pa.ChunkedArray:
    """Return each value's place in `known`, or null if it is not there."""
    known = known.cast(values.type)
    if len(known) <= _MOST_HASHED_IDS:
        return pc.index_in(values, value_set=known)
    listed = pc.indices_nonzero(pc.is_in(known, value_set=values.combine_chunks()))
    return pc.take(listed.cast(pa.int32()), pc.index_in(values, value_set=known.take(listed)))
