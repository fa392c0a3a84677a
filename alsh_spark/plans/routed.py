"""The routed plan: items are split by length or by direction, and a user visits only the nodes that may matter.

A user goes first to its likeliest node. With the k-th score that it reaches there, it then goes at once to all nodes
that may beat that score. So there are two rounds, however many nodes there are. `rounds` has what each task does.
"""

import itertools
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from alsh_spark.config.settings import Settings
from alsh_spark.core.data.arrays import Array, Matrix
from alsh_spark.core.data.queries import Queries
from alsh_spark.core.data.topk import NO_SCORE
from alsh_spark.core.routing.router import EXACT, NodeBounds, Router
from alsh_spark.core.routing.split import BY_LENGTH, Split
from alsh_spark.core.routing.tuning import tune_router
from alsh_spark.core.search.costs import Costs
from alsh_spark.core.search.find import EVERYONE, find_top_k
from alsh_spark.core.search.node import Node, Step, VectorSpace
from alsh_spark.core.tuning.audit import Comparison
from alsh_spark.core.tuning.choice import choose
from alsh_spark.pipeline import Join, PartitionedUsers, transform
from alsh_spark.pipeline.join import ListSpec
from alsh_spark.pipeline.reduce import Reduce
from alsh_spark.plans.base import AuditedNodes, Plan, Tuning, exploding_step, survey_node
from alsh_spark.plans.broadcast import Broadcast
from alsh_spark.plans.choice import PlanChoice
from alsh_spark.plans.rounds import MESSAGES, Rounds, forward_to_the_merge, rows_in
from alsh_spark.plans.sample import HASH_RANGE, Sample
from alsh_spark.plans.sharded import Sharded
from alsh_spark.spark.arrow import Batches
from alsh_spark.spark.capabilities import collect_arrow, parallelism
from alsh_spark.spark.transport import blobs, shuffle

_FEWEST_SAMPLED = 8000
_SAMPLED_PER_NODE = 2000
_SAMPLE_BYTES = 48 * 2**20
_UNTUNED = Router(BY_LENGTH)
_NO_SPACE = VectorSpace(0)


@dataclass(frozen=True)
class Routed(Sharded):
    """Sharded nodes with a router, which knows the bounds on each node's scores once the nodes are tuned."""

    name: ClassVar[str] = "routed"
    router: Router = _UNTUNED
    space: VectorSpace = _NO_SPACE

    @classmethod
    def split(cls, items: DataFrame, count: int, space: VectorSpace, choice: PlanChoice, seed: int) -> "Routed | None":
        """Split `count` item rows as a sample of them suggests. Return None if that would overfill a node."""
        size = max(_FEWEST_SAMPLED, min(_SAMPLED_PER_NODE * choice.nodes, _SAMPLE_BYTES // (4 * space.width)))
        is_drawn = F.pmod(F.xxhash64("id", F.lit(seed)), F.lit(HASH_RANGE)) < HASH_RANGE * size // max(size, count)
        drawn = collect_arrow(items.where(is_drawn)).sort_by("id")
        if not len(drawn):
            return None
        sample = transform.item_vectors(drawn, space, np.arange(len(drawn)))
        split = Split.of(sample, choice.nodes, np.random.default_rng(seed))
        if np.bincount(split.nodes_of(sample)).max() > choice.largest_share * len(sample):
            return None

        def nodes_of(batch: pa.RecordBatch) -> Array:
            return split.nodes_of(transform.item_vectors(pa.Table.from_batches([batch]), space, np.arange(len(batch))))

        return replace(cls.of(items, space, choice.nodes, nodes_of), router=Router(split.by), space=space)

    def stored(self) -> "Routed":
        """Assemble and keep every node, and work out its bounds, which a saved index does not hold."""
        split_by = self.router.split_by
        count = self.count
        nodes, bounds = self.fit_and_store(
            lambda node: (lambda same: same, NodeBounds.of(node.catalogue, split_by, count))
        )
        return replace(nodes, router=replace(self.router, node_bounds=tuple(bounds)))

    def unrouted(self) -> Sharded:
        return Sharded(self.count, self.parts, self.assemble, self.is_stored)

    def tune(self, sample: Sample, users: int, settings: Settings) -> tuple["Routed", float]:
        """Tune the router first. The nodes differ, so each then tunes itself on the answers that it holds."""
        split_by = self.router.split_by
        count = self.count
        tuning_users = sample.tuning

        def bounds_and_answers(node: Node) -> tuple[NodeBounds, tuple[Matrix, Matrix]]:
            queries = replace(transform.queries(tuning_users, node), min_scores=None)
            exact = find_top_k(node.catalogue, queries, settings.k).best
            answers = (exact.padded(settings.k)[0], exact.categories(settings.k))
            return NodeBounds.of(node.catalogue, split_by, count), answers

        nodes, found = self.examine(bounds_and_answers)
        bounds, answers = zip(*found, strict=True)
        routing = tune_router(
            Router(split_by, bounds), answers, transform.bare_queries(tuning_users, self.space), settings
        )
        router = routing.router
        node_settings = replace(settings, recall=routing.recall)

        def fit(node: Node) -> tuple[Step, float]:
            visitors = round(users * (router.first_shares[node.number] + router.later_shares[node.number]))
            survey = survey_node(node, sample, visitors, node_settings, routing.thresholds)
            costs = Costs.of(node.space.width, settings.k, visitors)
            choice = choose([survey], transform.history_of(tuning_users), node_settings, costs, routing.totals)
            step = exploding_step(node, survey, choice, sample, node_settings, routing.arrivals[node.number])
            return step, choice.nanoseconds_per_user

        nodes, costs = nodes.fit_and_store(fit)
        return replace(nodes, router=router), costs[0]

    def guarded(self, sample: Sample, settings: Settings) -> Plan:
        """Guard the nodes. A router that was saved without a guard gets the bound that cannot miss."""
        return Plan.guarded(replace(self, router=replace(self.router, z=EXACT)), sample, settings)

    def audit(self, users: pa.Table, tuned: Tuning) -> AuditedNodes:
        """Audit with users who go only where the router sends them, in the same two rounds as in the job."""
        router = self.router
        bare = transform.bare_queries(users, self.space)
        first_nodes = router.first(bare)

        def first_round(node: Node) -> tuple[Comparison, Array]:
            is_here = first_nodes == node.number
            queries = transform.queries(users, node).only(is_here)
            found = node.top_k(queries, tuned.k, tuned.heavy_history)
            return Comparison.of(node, found, None), np.where(
                is_here & (found.best.k == tuned.k), found.best.thresholds, NO_SCORE
            )

        first, kth_scores = zip(*self.collect(first_round, int(first_nodes.max(initial=0)) + 1), strict=True)
        reached = np.max(kth_scores, axis=0)
        onward = bare.above(reached)
        goes_to = list(router.later(onward, first_nodes, tuned.heavy_history))
        lowered = router.lowered(reached, bare)

        def second_round(node: int, queries: Queries) -> tuple[Queries, Queries]:
            return queries.above(reached).only(goes_to[node]), queries.above(lowered)

        later = self._compare(users, tuned, second_round)
        routed_by_guess = ~router.is_certain(onward, tuned.heavy_history)
        comparisons = [replace(node, could_miss=node.could_miss | routed_by_guess) for node in first]
        visits = round(1 + float(np.sum(goes_to)) / max(1, len(bare)), 3)
        return AuditedNodes(
            [*comparisons, *later.comparisons],
            {"split": router.split_by, "nodes_per_user": visits, **later.tuned_values},
            later.is_exact and (router.z == EXACT or tuned.heavy_history == EVERYONE),
            later.some_items,
        )

    def visit(self, users: PartitionedUsers, join: Join, spec: ListSpec) -> DataFrame:
        """Run both rounds, and return messages that hold the users' lists and the later nodes' maxima."""
        spark = users.frame.sparkSession
        assemble = self.assemble
        merge_node = self.count
        rounds = Rounds.of(self.router, spec, users.count, parallelism(spark))
        frame = users.frame.withColumn("id_hash", F.pmod(F.xxhash64("id", F.lit("share")), F.lit(2**31)).cast("int"))

        def first_round(number: int, parts: shuffle.Parts, messages: Batches) -> Batches:
            return join(assemble(number, parts), rows_in(messages), rounds.send_after_first)

        def second_round(number: int, parts: shuffle.Parts, messages: Batches) -> Batches:
            if number == merge_node:
                return map(forward_to_the_merge, messages)
            first_batch = list(itertools.islice(messages, 1))
            # Most nodes get no user at all, and need not be assembled.
            if not first_batch:
                return iter(())
            node = assemble(number, parts)
            return join(node, rows_in(itertools.chain(first_batch, messages)), rounds.send_after_second)

        if self.router.split_by == BY_LENGTH:
            # Everyone starts with the longest items, so that node is broadcast and the users stay where they are.
            longest = Broadcast(spark, self._first_node())
            messages = longest.with_users(
                replace(users, frame=frame), lambda node, rows: join(node, rows, rounds.send_after_first), MESSAGES
            )
        else:
            space = self.space
            messages = frame.mapInArrow(lambda batches: rounds.to_first_nodes(batches, space), MESSAGES)
            messages = shuffle.cogroup(self.parts, rounds.first_slices, messages, first_round, MESSAGES)
        # The first round's lists pass through the second in the tasks of one more node, which has no items.
        return shuffle.cogroup(self.parts, [*rounds.later_slices, rounds.merges], messages, second_round, MESSAGES)

    def gather(self, maxima: DataFrame, users: PartitionedUsers, reduce: Reduce, spec: ListSpec) -> DataFrame:
        rounds = Rounds.of(self.router, spec, users.count, parallelism(users.frame.sparkSession))

        def merge(_node: int, _parts: shuffle.Parts, messages: Batches) -> Batches:
            return rounds.merge(messages, reduce)

        return shuffle.cogroup(self.parts.limit(0), [rounds.merges], maxima, merge, spec.schema)

    def _first_node(self) -> Node:
        """Bring node 0 to the driver."""

        def chunks(node: Node) -> Batches:
            for table in blobs.Blob(node).tables(8 * shuffle.PAYLOAD_BYTES):
                yield from table.to_batches()

        rows = self.to_dataframe(chunks, "start long, bytes binary", first=1)
        return blobs.from_tables([collect_arrow(rows, self.space.index_bytes(self.router.node_bounds[0].items))])
