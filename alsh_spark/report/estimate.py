"""The time, the memory and the shuffle that a tuned search will take, by the cost model and the audit's counts."""

from typing import Any

from alsh_spark.building.audit import Audit
from alsh_spark.core.data.pairs import PackedPairs
from alsh_spark.core.search.costs import Costs, batch_users
from alsh_spark.core.search.find import EVERYONE
from alsh_spark.core.shaping.shape import Shape
from alsh_spark.pipeline.plans.broadcast import Broadcast
from alsh_spark.pipeline.plans.placed import BuiltIndex
from alsh_spark.reading.checks.users import CheckedUsers
from alsh_spark.spark.capabilities import parallelism
from alsh_spark.spark.meter import Workload

# What Spark takes for the write and the read-back of even a few lists, and for each task of a node.
_FIXED_SECONDS = 2
_SECONDS_PER_NODE = 0.5
_NANOSECONDS_PER_LISTED_ITEM = 500
_NANOSECONDS_PER_SHUFFLED_PAIR = 1000
# The driver sends a broadcast index to the hosts once, before any task can search.
_BROADCAST_BYTES_PER_SECOND = 5e8
# Bidding for items takes about this many searches.
_ROUNDS_OF_BIDS = 8
_PYTHONS_OWN_BYTES = 200 * 2**20
_BYTES_PER_PAIR = 12


def workload_of(index: BuiltIndex, users: CheckedUsers, audit: Audit, shape: Shape) -> Workload:
    """Return the users, their visits, and the seconds from the audit to the end of the run."""
    items, tuning = index.items, index.tuning
    costs = Costs.of(items.space.width, tuning.k, users.count)
    nanoseconds = tuning.seconds_per_user * 1e9
    if tuning.heavy_history == EVERYONE or not nanoseconds:
        # The tuned figure is that of a search which is not the one to be run.
        nanoseconds = max(nanoseconds, float(costs.pairs(audit.pairs_per_user)))
    visits, fixed_seconds = None, float(_FIXED_SECONDS)
    if isinstance(items.nodes, Broadcast):
        fixed_seconds += items.space.index_bytes(items.count) / _BROADCAST_BYTES_PER_SECOND
    else:
        visits = float(audit.tuned_values.get("nodes_per_user", items.nodes.count))
        nanoseconds += float(costs.messages(visits))
    nanoseconds += costs.read_and_write + _NANOSECONDS_PER_LISTED_ITEM * tuning.k
    nanoseconds *= _ROUNDS_OF_BIDS if shape.may_turn_items_away else 1
    total = users.count * nanoseconds + _NANOSECONDS_PER_SHUFFLED_PAIR * _shuffled_pairs(users)
    cores = parallelism(items.ids.sparkSession)
    return Workload(users.count, visits, fixed_seconds + (total / 1e9 + _SECONDS_PER_NODE * items.nodes.count) / cores)


def estimate_section(index: BuiltIndex, users: CheckedUsers, work: Workload, seconds_so_far: float) -> dict[str, Any]:
    """Return a dry run's section `estimate`."""
    items, k = index.items, index.tuning.k
    index_bytes = items.space.index_bytes(items.count)
    vector_bytes = 4 * items.space.width
    # A batch of users is held as Arrow rows and as a matrix.
    task = _PYTHONS_OWN_BYTES + min(users.count, batch_users(items.space.width, k)) * (2 * vector_bytes + 16 * k)
    shared = users.exclusions.size if isinstance(users.exclusions, PackedPairs) else 0
    shuffle = _BYTES_PER_PAIR * _shuffled_pairs(users)
    shuffle += users.count * vector_bytes if shuffle else 0
    if work.visits_per_user is None:
        shared += index_bytes
    else:
        task += index_bytes // items.nodes.count
        shuffle += items.count * vector_bytes + users.count * work.visits_per_user * (
            vector_bytes + _BYTES_PER_PAIR * k
        )
    return {
        "seconds": round(seconds_so_far + work.expected_seconds, 1),
        "seconds_after_the_audit": round(work.expected_seconds, 1),
        "cores": parallelism(items.ids.sparkSession),
        "task_memory_mb": round(task / 2**20),
        "shared_memory_mb": round(shared / 2**20),
        "shuffle_mb": round(shuffle / 2**20),
    }


def _shuffled_pairs(users: CheckedUsers) -> float:
    """Return the number of exclusions and candidates that Spark has to group by user."""
    is_packed = isinstance(users.exclusions, PackedPairs)
    grouped = ("candidates",) if is_packed else ("exclude", "candidates")
    drawn = [pairs for name, pairs in users.drawn_pairs.items() if name in grouped]
    return sum(float(pairs["weight"].to_numpy().sum()) for pairs in drawn) / users.drawn_share
