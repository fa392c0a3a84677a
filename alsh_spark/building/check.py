"""The start of a build: refuse or set aside invalid rows, sample the users, and place the items."""

from dataclasses import replace
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from alsh_spark.building.centring import centred, with_centre
from alsh_spark.building.tune import built_for
from alsh_spark.core.search.node import VectorSpace
from alsh_spark.core.shaping.shape import Shape
from alsh_spark.errors import InputError
from alsh_spark.journal import Journal
from alsh_spark.log import notice
from alsh_spark.pipeline.plans.broadcast import Broadcast
from alsh_spark.pipeline.plans.building import usable_rows
from alsh_spark.pipeline.plans.choice import PlanChoice, choose_plan, spare_bytes
from alsh_spark.pipeline.plans.placed import PlacedItems
from alsh_spark.pipeline.plans.routed import Routed
from alsh_spark.pipeline.plans.sharded import Sharded
from alsh_spark.pipeline.transform import transform_items
from alsh_spark.reading.checks.counts import PartitionCounts
from alsh_spark.reading.checks.users import CheckedUsers, check_users
from alsh_spark.reading.checks.vectors import Vectors
from alsh_spark.reading.request import Request
from alsh_spark.reading.rules.packing import pack_pairs
from alsh_spark.spark.batch_sizes import fit_batches
from alsh_spark.spark.capabilities import run_concurrently
from alsh_spark.spark.disk import disk_shortfall
from alsh_spark.spark.failures import input_changed
from alsh_spark.spark.memory import Memory
from alsh_spark.spark.reuse import Ending

_STAGE = "check and sample"
# Packed pairs are matched with the users' ids on the driver, for the report.
_MOST_USERS_WITH_PACKED_PAIRS = 2**22


class _InvalidItem(Exception):
    """A pass over the items has met an invalid one, and cannot say which."""


def check(request: Request, is_kept: bool = False, centre: tuple[float, ...] = ()) -> tuple[PlacedItems, CheckedUsers]:
    """Return both sides, ready for tuning. `is_kept` says that the index will serve other users later.

    `centre` is a part that all items have in common, and that is to be taken out of them.

    The items are first taken on trust: their first rows tell the dimensions, and the pass that places them checks
    them. Only if something is then wrong are they read again, to name the invalid rows or to set them aside.
    """
    stages = request.journal.stages
    with stages(_STAGE):
        if request.index is not None:
            return _check_query(request, request.index.items)
        if request.is_self_join:
            _require_steady_ids(request.items)
        is_euclidean = request.settings.similarity == "euclidean"
        count, dimensions, user_counts = run_concurrently(
            request.users.frame.sparkSession,
            request.items.count,
            request.items.usual_dimensions if is_euclidean else request.items.first_dimensions,
            partial(PartitionCounts.of, request.users.frame),
        )
        space = replace(_space_of(request, dimensions), centre=centre)
        if is_euclidean:
            space = with_centre(space, request.items)
        request = replace(request, users=centred(request.users, space), items=centred(request.items, space))

    def both_sides(items: Vectors, space: VectorSpace) -> tuple[PlacedItems, CheckedUsers]:
        with stages(_STAGE):
            fit_batches(request.users.frame.sparkSession, _widest_row(request.shape, space.dimensions, count))
            placed, users = _place_and_sample(replace(request, items=items), count, space, user_counts)
        built = built_for(placed, users, request.settings, is_kept, request.journal)
        if built is None:
            raise _InvalidItem
        return built, users

    try:
        with request.journal.undone_on_error():
            return both_sides(request.items, space)
    except (_InvalidItem, InputError) as error:
        with stages(_STAGE):
            dimensions = request.items.usual_dimensions()
            # The users may have been blamed for dimensions that only the first items have.
            if isinstance(error, InputError) and request.items.count_usable(dimensions) is not None:
                raise
            items = request.items.cleaned(dimensions, request.journal)
    try:
        return both_sides(
            items, replace(_space_of(request, dimensions), centre=space.centre, distance_unit=space.distance_unit)
        )
    except _InvalidItem:
        raise input_changed(items.name, "invalid rows came and went") from None


def _check_query(request: Request, indexed: PlacedItems) -> tuple[PlacedItems, CheckedUsers]:
    """Check the users of an index, whose items were checked when it was built."""
    fit_batches(request.users.frame.sparkSession, _widest_row(request.shape, indexed.space.dimensions, indexed.count))
    left = replace(indexed, given=None).restricted(request.id_lists.get("allow"), request.id_lists.get("deny"))
    request = replace(request, users=centred(request.users, left.space))
    spare = spare_bytes(indexed.count, left.space, _memory(request)) if left.nodes.takes_packed_exclusions else 0
    users = _check_users(request, PartitionCounts.of(request.users.frame), left.space.dimensions, spare)
    return _usable(left, indexed.count, request), users


def _place_and_sample(
    request: Request, count: int, space: VectorSpace, user_counts: PartitionCounts
) -> tuple[PlacedItems, CheckedUsers]:
    """Place the items and check the users, both at once."""
    memory = _memory(request)
    choice = choose_plan(request.settings, count, space, memory)
    on_disk = disk_shortfall(request.users.frame.sparkSession, space.index_bytes(count), choice.name == Broadcast.name)
    for shortfall in filter(None, (memory.shortfall, on_disk)):
        notice(shortfall)
    spare = spare_bytes(count, space, memory) if choice.name == Broadcast.name else 0
    is_routed = choice.name == Routed.name and "candidates" not in request.users.frame.columns
    placed, users = run_concurrently(
        request.users.frame.sparkSession,
        partial(_place, request.items, count, space, choice, is_routed, request.journal.ending),
        partial(_check_users, request, user_counts, space.dimensions, spare),
    )
    # Arrow would keep the memory of the rows that have passed through, while the build needs NumPy's.
    pa.default_memory_pool().release_unused()
    return _usable(placed, count, request), users


def _widest_row(shape: Shape, dimensions: int, items: int) -> int:
    """Return the values in a vector or in a list, whichever has more. An id and a score take the room of four."""
    if not shape.needs_bids:
        return max(dimensions, 4 * min(shape.length, items))
    # For diversity, each item of a bid brings its vector.
    return max(dimensions, (4 + dimensions * bool(shape.diversity)) * min(shape.depth, items))


def _space_of(request: Request, dimensions: int) -> VectorSpace:
    settings = request.settings
    is_hamming = settings.similarity == "hamming"
    return VectorSpace(
        dimensions,
        cosine=settings.similarity == "cosine",
        has_item_bias="bias" in request.items.frame.columns,
        has_groups=settings.group_col is not None,
        global_mean=-dimensions / 2 if is_hamming else settings.global_mean,
        users_name=request.users.name,
        items_name=request.items.name,
        quota=settings.quota,
        collation=request.items.collation,
        is_self_join=request.is_self_join,
        has_weights=settings.item_weight_col is not None,
        has_bits=is_hamming,
        terms=request.where.terms,
        column_types=request.where.column_types(),
        training_run=request.training_run,
        dimension_names=(request.users if request.direction == "users" else request.items).columns.names,
    )


def _memory(request: Request) -> Memory:
    worker_bytes = request.settings.task_memory_mb * 2**20
    if "task_memory_mb" in request.settings.given:
        return Memory(worker_bytes)
    return Memory.of(request.users.frame.sparkSession, worker_bytes)


def _check_users(request: Request, counts: PartitionCounts, dimensions: int, spare: int) -> CheckedUsers:
    """Check the users and their pairs. The exclusions are packed if they fit in this many `spare` bytes."""
    may_pack = "exclude" in request.pairs and counts.rows <= _MOST_USERS_WITH_PACKED_PAIRS
    packed = pack_pairs(request.pairs["exclude"], spare) if may_pack else None
    settings = request.settings
    users = request.users if settings.cold_users == "error" else request.users.with_cold(dimensions)
    # In a self-join the users' faults are the items' too, and must be counted once.
    users_journal = Journal(on_invalid=settings.on_invalid) if request.is_self_join else request.journal
    return check_users(users, request.pairs, packed, counts, dimensions, settings, users_journal, request.journal)


def _usable(placed: PlacedItems, given: int, request: Request) -> PlacedItems:
    if not placed.count:
        rules = "where and the allow and deny lists" if request.settings.where else "the allow and deny lists"
        raise InputError(f"{placed.space.items_name}: {rules} leave none of the {given:,} items.")
    # A user's candidates may be on any node.
    return placed.unrouted() if "candidates" in request.users.frame.columns else placed


def _require_steady_ids(items: Vectors) -> None:
    """Refuse an input whose ids differ between two evaluations. The tasks compare the vectors of a self-join."""
    first, second = (items.frame.selectExpr("count(*)", "bit_xor(xxhash64(id))").collect() for _ in range(2))
    if first != second:
        raise input_changed(items.name, "it now has other ids")


def _place(
    items: Vectors, rows: int, space: VectorSpace, choice: PlanChoice, is_routed: bool, ending: Ending
) -> PlacedItems:
    """Put the items that no list blocks on their nodes. Routed items are checked later, while they are sampled."""
    ids = items.frame.select("id")
    if choice.name == Broadcast.name and not choice.is_built_in_a_task:
        table = items.collect(rows, space.dimensions)
        if table is None:
            raise _InvalidItem
        tables = [pa.Table.from_batches([batch]) for batch in table.to_batches()] or [table]
        del table
        for place, part in enumerate(tables if "blocked" in items.frame.columns else ()):
            tables[place] = part.filter(pc.invert(part["blocked"]))
        node = transform_items(0, tables, space)
        return PlacedItems(
            Broadcast(ids.sparkSession, node),
            space,
            len(node.ids),
            ids,
            items.id_type,
            choice.reason,
            given=items.frame,
        )

    count = items.count_usable(None if is_routed else space.dimensions)
    if count is None:
        raise _InvalidItem
    nodes = Sharded.of(usable_rows(items.for_pipeline()), count, space, choice.nodes, ending)
    placed = PlacedItems(nodes, space, count, ids, items.id_type, choice.reason, given=items.frame)
    if choice.name == Sharded.name:
        return placed
    return replace(placed, awaited=choice, rows=items.flagged(space.dimensions) if is_routed else None)
