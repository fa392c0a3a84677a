"""Shaping that needs more than one search's list: several vectors, lists of categories under a quota, and caps.

Users are searched for deeper lists than they need, which are their *bids*. `pipeline.allot` takes what fits. Users
whose lists are then short bid again, for the items that still have room for them, until nothing changes.

Under a cap, a user may in the first rounds also bid for a full item, and take it from a user with a lower claim.
That is deferred acceptance (Gale and Shapley 1962), which ends in the greedy result. Later rounds only fill the lists.
In a large job, the first bids must beat the `floors` that a sample ends with.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F
from pyspark.sql.types import DataType

from alsh_spark.core.data.terms import user_column
from alsh_spark.core.shaping.shape import Shape
from alsh_spark.log import log
from alsh_spark.pipeline import PartitionedUsers, search
from alsh_spark.pipeline.allot import OUTCOME, shaped
from alsh_spark.pipeline.lists import DETAILS, UNITS, ListSpec
from alsh_spark.pipeline.plans.placed import PlacedItems
from alsh_spark.reading.arrow_tables import pinned
from alsh_spark.reading.checks.users import CheckedUsers
from alsh_spark.reading.rules.several import user_of
from alsh_spark.report_keys import Account
from alsh_spark.shaping.floors import likely_floors, with_floors
from alsh_spark.shaping.markets import Markets

# Where few users bid, their lists are made deeper, up to this many pairs in all and this many each.
_PAIRS_OF_A_SMALL_ROUND, _DEEPEST = 2**20, 2000
# Displacing ends after some rounds, or once a round loses only a small share of the pairs, or far more than it wins.
_ROUNDS_OF_DISPLACING, _FEW_LOST, _MOST_LOST_PER_WON = 6, 0.1, 20
# If the first bids lose less than this share under a sample's floors, there is nothing left to displace.
_LOST_AFTER_GOOD_FLOORS = 0.01
# Full lists leave the auction only where there are this many.
_WORTH_SETTLING = 30_000


@dataclass(frozen=True)
class _Standing:
    """The lists after a round."""

    lists: DataFrame
    pairs: int
    short_lists: int
    lost: int
    """The places that were bid for, and not won."""
    checksum: int
    items: PlacedItems
    markets: Markets
    final: tuple[DataFrame, ...]
    """The lists that have left the auction. The `markets` have only the room that those have not taken."""

    @classmethod
    def of(cls, lists: DataFrame, items: PlacedItems, markets: Markets, final: tuple[DataFrame, ...]) -> "_Standing":
        """Count what a round's lists hold."""
        (owner, item), length = markets.spec.names, F.size("recommendations")
        listed = F.xxhash64(owner, f"recommendations.{item}")
        figures = lists.agg(
            F.sum(length), F.count_if(length < markets.shape.allotted), F.sum("lost"), F.bit_xor(listed)
        )
        pairs, short_lists, lost, checksum = (figure or 0 for figure in figures.collect()[0])
        return cls(lists, pairs, short_lists, lost, checksum, items, markets, final)

    def settled(self) -> "_Standing":
        """Take out the full lists, which nobody can displace any more, if that spares later rounds much work."""
        if self.markets.users - self.short_lists < _WORTH_SETTLING:
            return self
        is_short = F.size("recommendations") < self.markets.shape.allotted
        full, short = self.lists.where(~is_short), self.lists.where(is_short)
        return self.of(short, self.items, self.markets.after(full, self.short_lists), (*self.final, full))

    @cached_property
    def open_items(self) -> int:
        """How many items at least still have room."""
        cap = self.markets.shape.cap
        if self.markets.capacities is None:
            return self.items.count - (self.pairs // cap if cap else 0)
        return self.items.held_ids().join(self.floors(may_displace=False), "id", "left_anti").count()

    def floors(self, may_displace: bool) -> DataFrame:
        """Return the `id` of each full item, and the claim that a new bid for it must beat."""
        pairs = self.lists.select(*UNITS.names, F.inline("recommendations"))
        floor = F.expr("float(min((score - `offset`) / length))" if may_displace else "float(null)")
        held = pairs.groupBy(F.col(self.markets.spec.names[1]).alias("id")).agg(
            F.count("*").alias("lists"), floor.alias("floor")
        )
        # An item with a capacity of 0 is in no list, and is full all the same.
        full = self.markets.with_caps(held, "full").where("coalesce(lists, 0) >= cap")
        return full.select("id", F.coalesce("floor", F.lit(math.inf).cast("float")).alias("floor"))


@dataclass(frozen=True)
class _Turn:
    """How the next round is played."""

    number: int
    may_displace: bool
    lanes: int = 1
    """The open items are split into this many *lanes*, and each user sees only one of them.

    Users who all want the same items would otherwise fill just a few of those in each round.
    """


@dataclass(frozen=True)
class Shaping:
    """Finds the shaped lists of some users."""

    id_type: DataType
    """That of the caller's ids of users."""
    accounts: dict[str, Account]
    """Gets what the cap or the quota changed."""
    capacities: DataFrame | None = None
    """The `id` and the `cap` of the items that have one of their own."""
    sampled: CheckedUsers | None = None
    """The same users with their sample, if there is one."""

    def after(self, lists: DataFrame, spec: ListSpec) -> "Shaping":
        """Return the shaping for more users, who get only the room that these lists have left."""
        if spec.shape is None or spec.shape.cap is None:
            return self
        left = Markets(spec, spec.shape, 0, self.capacities).after(lists, 0).capacities
        return replace(self, capacities=left, sampled=None)

    def lists(self, items: PlacedItems, users: PartitionedUsers, spec: ListSpec) -> DataFrame:
        """Return one list for each user. Under a cap or a quota on lists of categories, the search runs at once."""
        shape = spec.shape
        if shape is None or not shape.needs_bids:
            return search(items.nodes, users, spec)
        final = replace(spec, id_types=(self.id_type, spec.id_types[1]))
        markets = Markets(replace(final, is_shaped=False), shape, users.count, self.capacities)
        auction = _Auction(items, users, replace(spec, is_shaped=False), markets)
        if shape.may_turn_items_away:
            lists, account = auction.run(self.sampled)
            name = "quota_col" if shape.cap is None else "max_users_per_item"
            self.accounts[name] = account | self.accounts.get(name, {})
        else:
            lists = markets.allotted(auction.bids(items, users, spec.k))
        lists = lists.select(spec.names[0], "recommendations")
        if not (spec.quota or shape.list_quota or shape.diversity):
            return lists
        bare = lists.withColumn("recommendations", F.transform("recommendations", lambda one: one.dropFields(*DETAILS)))
        return lists.mapInArrow(partial(shaped, spec=final), bare.schema)


@dataclass(frozen=True)
class _Auction:
    items: PlacedItems
    users: PartitionedUsers
    searched: ListSpec
    """The lists of the users' rows."""
    markets: Markets

    @property
    def spec(self) -> ListSpec:
        """The lists of the users themselves."""
        return self.markets.spec

    @property
    def shape(self) -> Shape:
        return self.markets.shape

    def run(self, sampled: CheckedUsers | None) -> tuple[DataFrame, Account]:
        """Return the lists once no round can change them, and the report's account."""
        # A varied list is built on the items that it has, so it keeps them.
        may_displace = self.shape.cap is not None and not self.shape.diversity
        items, floors = self.items, None
        # A sample of rows would hold only a part of each user's vectors.
        if sampled is not None and may_displace and not self.shape.has_several_vectors:
            floors = likely_floors(items.nodes, sampled, self.spec)
        if floors is not None:
            items = replace(items, nodes=items.nodes.map(partial(with_floors, 1, full=floors)))
        bids = self.bids(items, self.users, max(self.searched.k, self._depth_for(self.users.count)))
        first = now = _Standing.of(pinned(self.markets.allotted(bids)), self.items, self.markets, ())
        is_near = floors is not None and first.lost < _LOST_AFTER_GOOD_FLOORS * first.pairs and not self.spec.quota
        turn = self._next(_Turn(0, may_displace and not is_near), first, first.pairs, has_changed=True)
        while self._bidders(now, turn) and (turn.may_displace or now.open_items):
            log.info("  round %d: %s lists are short", turn.number + 1, f"{now.short_lists:,}")
            before = now if turn.may_displace else now.settled()
            now = self._after_a_round(before, turn)
            has_changed = now.checksum != before.checksum
            is_last = not has_changed and turn.lanes == 1 and not turn.may_displace
            turn = self._next(turn, now, now.pairs - before.pairs, has_changed)
            if is_last:
                break
        account = {"rounds": turn.number, "lists_searched_again": first.short_lists, "short_lists": now.short_lists}
        return reduce(lambda one, other: one.union(other), now.final, now.lists), account

    def bids(self, items: PlacedItems, users: PartitionedUsers, depth: int) -> DataFrame:
        """Search for some users' rows, and return the lists under the users' own ids."""
        lists = search(items.nodes, users, replace(self.searched, k=depth))
        owner = self.spec.names[0]
        if "vector" in users.frame.columns:
            lists = lists.join(users.frame.select(F.col("id").alias(owner), "vector"), owner)
            named = F.transform("recommendations", lambda pair: pair.withField("vector", F.col("vector")))
            lists = lists.withColumn("recommendations", named).drop("vector")
        lists = lists.select(self._owner(owner), *lists.columns[1:], F.lit(True).alias("is_new"))
        if not (self.shape.has_several_vectors and self.shape.may_turn_items_away):
            return lists
        # Below the end of any row's list, that row may score an item higher than the row that found it.
        end = F.max(F.get("recommendations", depth - 1)["score"]).over(Window.partitionBy(owner))
        sure = F.expr("filter(recommendations, pair -> coalesce(pair.score >= _end, true))")
        return lists.withColumn("_end", end).withColumn("recommendations", sure).drop("_end")

    def _after_a_round(self, before: _Standing, turn: _Turn) -> _Standing:
        lists = pinned(before.markets.allotted(self._bids_again(before, turn), turn.number))
        return _Standing.of(lists, self.items, before.markets, before.final)

    def _bidders(self, now: _Standing, turn: _Turn) -> int:
        """Return how many users bid again.

        The search leaves out items that a quota keeps from a bid. A user who then loses the better ones of their
        category may want them after all. So under a quota, all users bid while they may displace others.
        """
        return self.users.count if turn.may_displace and self.spec.quota else now.short_lists

    def _bids_again(self, now: _Standing, turn: _Turn) -> DataFrame:
        """Return what the users hold, and the new bids."""
        owner, bidders = self.spec.names[0], self._bidders(now, turn)
        is_short = F.size("recommendations") < self.shape.allotted
        short = now.lists.where(is_short) if bidders == now.short_lists else now.lists
        rows = self.users.frame.withColumn("_owner", self._owner("id"))
        units = [F.col(name).alias(f"claim_{name}") for name in UNITS.names if name in short.columns]
        rows = rows.join(short.select(F.col(owner).alias("_owner"), "full_categories", *units), "_owner")
        terms = self.items.space.terms
        if self.shape.list_quota is not None:
            rows = rows.withColumn(user_column(len(terms) - 1, 0), F.col("full_categories"))
        items = self.items
        if self.shape.cap is not None:
            step = partial(with_floors, turn.lanes)
            items = replace(items, nodes=items.nodes.map_with_table(now.floors(turn.may_displace), step))
            lane = F.pmod(F.xxhash64("_owner", F.lit(turn.number)), F.lit(turn.lanes))
            rows = rows.withColumn(user_column(len(terms), 0), lane)
        depth = self._depth_for(bidders)
        asking = replace(self.users, frame=rows.drop("_owner", "full_categories"), partition_sizes=(bidders,))
        asking = replace(asking, seconds_each=self.users.seconds_each * depth / self.shape.pool)
        held = now.lists.drop(*OUTCOME.names).withColumn("is_new", F.lit(False))
        return held.unionByName(self.bids(items, asking, depth))

    def _next(self, turn: _Turn, now: _Standing, won: int, has_changed: bool) -> _Turn:
        """Return how to play the round after `turn`, in which the lists have grown by `won` places."""
        number = turn.number + 1
        is_contested = now.lost > _MOST_LOST_PER_WON * won > 0
        is_settled = not has_changed or (turn.number > 0 and now.lost < _FEW_LOST * now.pairs)
        if turn.may_displace and number < _ROUNDS_OF_DISPLACING and not (is_settled or is_contested):
            return _Turn(number, may_displace=True)
        if self.shape.cap is None or not now.lost or not has_changed:
            return _Turn(number, may_displace=False)
        won = max(1, won)
        most = now.open_items // (2 * self._depth_for(now.short_lists))
        return _Turn(number, may_displace=False, lanes=max(1, min(most, turn.lanes * (won + now.lost) // (2 * won))))

    def _depth_for(self, users: int) -> int:
        deep = min(_DEEPEST, _PAIRS_OF_A_SMALL_ROUND // (max(1, users) * self.spec.pair_weight))
        return max(self.shape.depth, deep)

    def _owner(self, column: str) -> Column:
        if not self.shape.has_several_vectors:
            return F.col(column)
        return user_of(column, self.spec.id_types[0]).alias(column)
