"""The sample of users: those that a hash is fitted to, tuned on and audited on. No user is in two of the three sets.

Users are drawn by the hash of their ids, so the sets do not depend on how the input is partitioned.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column
from pyspark.sql import functions as F

from alsh_spark.core.data.arrays import Array, Matrix, Ragged
from alsh_spark.core.data.lookup import list_lengths, places_in
from alsh_spark.core.search.node import VectorSpace
from alsh_spark.core.tuning.guarding import crowds
from alsh_spark.core.tuning.nodes import Users
from alsh_spark.pipeline.transform import bare_queries, queries, user_vectors
from alsh_spark.spark.arrow import take_rows

HASH_RANGE = 2**40

# The users who are searched exactly: two thirds to tune, and one third to audit.
_SEARCHED_USERS = 3000
_FEWEST_SEARCHED_USERS = 150
_MOST_SEARCHED_SHARE = 0.6
_MOST_ANSWERS = 300_000
_FITTING_USERS = 8000
# The sample travels in a closure under the sharded plan.
_SAMPLE_BYTES = 24 * 2**20


@dataclass(frozen=True)
class HashSampler:
    """Draws the users whose ids hash below `limit`. Those below `searched_limit` serve to tune and to audit."""

    seed: int
    searched_limit: int
    limit: int
    most_rows: int
    """No draw has this many rows, unless ids repeat or rows are invalid."""

    @classmethod
    def of(cls, users: int, dimensions: int, k: int, seed: int) -> "HashSampler":
        """Return the limits that draw about as many of `users` users as tuning needs."""
        size = min(_SEARCHED_USERS + _FITTING_USERS, _SAMPLE_BYTES // (4 * dimensions))
        searched = min(_SEARCHED_USERS, size // 2, max(_FEWEST_SEARCHED_USERS, _MOST_ANSWERS // k))

        def limit_for(count: int) -> int:
            return math.ceil(HASH_RANGE * min(1, count / max(1, users)))

        return cls(seed, limit_for(searched), limit_for(size), most_rows=2 * size)

    def id_hash(self, ids: Column) -> Column:
        """Return the seeded hash of each id, from 0 up to `HASH_RANGE`."""
        return F.pmod(F.xxhash64(F.lit(self.seed), ids), F.lit(HASH_RANGE))


@dataclass(frozen=True)
class Sample:
    """Three sets of user rows, each with its exclusions in `seen`."""

    fitting: pa.Table
    tuning: pa.Table
    audit: pa.Table

    @classmethod
    def of(cls, rows: pa.Table, exclusions: pa.Table | None, sampler: HashSampler) -> "Sample":
        """Split the drawn rows, given their users' exclusions as pairs of `user` and `item`."""
        if "blocked" in rows.column_names:
            rows = rows.filter(pc.invert(rows["blocked"]))
        rows = rows.combine_chunks()
        if exclusions is not None:
            rows = _with_seen(rows, exclusions)
        below_limit = int((rows["id_hash"].to_numpy() < sampler.searched_limit).sum())
        searched = min(below_limit, math.ceil(_MOST_SEARCHED_SHARE * len(rows)))
        audited = math.ceil(searched / 3)
        # These are copies. A slice would be pickled with the whole sample.
        places = np.argsort(rows["id_hash"].to_numpy(), kind="stable")
        audit, tuning, fitting = (take_rows(rows, own) for own in np.split(places, [audited, searched]))
        return cls(fitting, tuning, audit)

    def __len__(self) -> int:
        return len(self.fitting) + len(self.tuning) + len(self.audit)

    def first(self, count: int) -> pa.Table:
        """Return a copy of up to this many users of any set."""
        rows = pa.concat_tables([self.audit, self.tuning, self.fitting])[:count]
        return take_rows(rows, np.arange(len(rows)))

    def for_tuning(self, space: VectorSpace) -> tuple[Users, Array, Matrix]:
        """Return the tuning users followed by the leaders of crowds, the crowds' sizes, and the vectors to fit to."""
        fitting = user_vectors(self.fitting, space)
        leaders, sizes = crowds(fitting)
        return users_of(pa.concat_tables([self.tuning, self.fitting.take(leaders)]), space), sizes, fitting


def users_of(rows: pa.Table, space: VectorSpace) -> Users:
    """Return user rows as a sample that can be sent to every node."""
    return Users(bare_queries(rows, space), partial(queries, rows))


def _with_seen(users: pa.Table, pairs: pa.Table) -> pa.Table:
    """Add the items of each user's pairs to its `seen` list."""
    user_rows = places_in(pairs["user"], users["id"].combine_chunks())
    id_type = users["seen"].type.value_type if "seen" in users.column_names else pairs["item"].type
    rows = user_rows.drop_null().to_numpy()
    items = pairs["item"].filter(user_rows.is_valid()).cast(id_type).chunks
    if "seen" in users.column_names:
        rows = np.concatenate([rows, np.repeat(np.arange(len(users)), list_lengths(users["seen"]))])
        items = [*items, *pc.list_flatten(users["seen"]).chunks]
        users = users.drop(["seen"])
    lists = Ragged.of_pairs(rows, np.arange(len(rows)), len(users))
    values = pa.chunked_array(items, id_type).combine_chunks().take(lists.values)
    return users.append_column("seen", pa.ListArray.from_arrays(lists.offsets.astype(np.int32), values))
