"""A caller's DataFrames, checked and sampled: everything that happens before tuning."""

from dataclasses import dataclass, replace
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from alsh_spark.errors import InputError
from alsh_spark.io import columns, references
from alsh_spark.io.faults import Ledger
from alsh_spark.io.vectors import Vectors
from alsh_spark.pipeline.actions import collect_arrow, together
from alsh_spark.pipeline.census import Census
from alsh_spark.pipeline.explode import gather_node
from alsh_spark.pipeline.node import Space
from alsh_spark.pipeline.plans import Broadcast, Sharded, shard_count
from alsh_spark.pipeline.sample import Lottery, Sample
from alsh_spark.pipeline.search import Shelf
from alsh_spark.pipeline.transform import changed
from alsh_spark.settings import Settings

OUTPUT_NAMES = {"items": ("user_id", "item_id"), "users": ("item_id", "user_id"), "similar": ("item_id", "similar_id")}


@dataclass(frozen=True)
class Request:
    """One search, in the pipeline's terms: `users` get the lists, whichever side they really are."""

    users: Vectors
    items: Vectors
    pairs: DataFrame | None
    names: tuple[str, str] = OUTPUT_NAMES["items"]

    @classmethod
    def of(
        cls,
        direction: str,
        users: DataFrame,
        items: DataFrame,
        rules: tuple[DataFrame | None, DataFrame | None, DataFrame | None],
        settings: Settings,
        ledger: Ledger,
    ) -> "Request":
        """`direction` says what the lists hold: items, users or similar. `rules`: exclude, allow, deny."""
        exclude, allow, deny = rules
        every_item = Vectors.of(
            items, "items", settings.item_id_col, settings.item_features_col, settings.item_bias_col, settings.group_col
        )
        listed = references.with_lists(every_item, allow, deny, settings, ledger)
        if direction == "similar":
            own = replace(settings, user_id_col=settings.item_id_col, user_features_col=settings.item_features_col)
            request = cls.against(listed, items, exclude, own)
            itself = F.array(F.col("id").cast(columns.widened(listed.id_type)))
            frame = request.users.frame
            seen = F.coalesce(F.concat("seen", itself), itself) if "seen" in frame.columns else itself
            return cls(Vectors("items", frame.withColumn("seen", seen)), listed, request.pairs, OUTPUT_NAMES[direction])
        request = cls.against(listed, users, exclude, settings)
        return request if direction == "items" else request._reversed()

    @classmethod
    def against(cls, items: Vectors, frame: DataFrame, exclude: DataFrame | None, settings: Settings) -> "Request":
        """Lists of `items` for the users in `frame`."""
        others = {}
        if settings.seen_col is not None:
            others["seen"] = columns.id_list_column(frame, settings.seen_col, "users", items.id_type)
        users = Vectors.of(
            frame,
            "users",
            settings.user_id_col,
            settings.user_features_col,
            settings.user_bias_col,
            settings.group_col,
            **others,
        )
        if exclude is None:
            return cls(users, items, None)
        user_col, item_col = settings.exclude_user_col, settings.exclude_item_col
        return cls(users, items, references.exclusion_pairs(exclude, user_col, item_col, users, items))

    def _reversed(self) -> "Request":
        users, pairs = self.users.frame, self.pairs
        if "seen" in users.columns:
            own = users.select(F.col("id").alias("user"), F.explode("seen").alias("item")).dropna()
            users, pairs = users.drop("seen"), own if pairs is None else pairs.unionByName(own)
        if pairs is not None:
            item = F.expr(f"try_cast(item as {self.items.id_type.simpleString()})")
            pairs = pairs.where(F.col("item").isNull() | item.isNotNull()).select(
                item.alias("user"), F.col("user").cast(columns.widened(self.users.id_type)).alias("item")
            )
        return Request(self.items, replace(self.users, frame=users), pairs, OUTPUT_NAMES["users"])


@dataclass(frozen=True)
class Audience:
    """Users whose rows are all valid, with a sample of them."""

    users: Vectors
    pairs: DataFrame | None
    partition_sizes: tuple[int, ...]
    sample: Sample


def inspect(request: Request, settings: Settings, ledger: Ledger) -> tuple[Shelf, Audience]:
    """Check both sides, sample the users and put the items on their nodes."""
    items = request.items
    (count, dimensions), census = together(items.shape, partial(Census.of, request.users.frame))
    space = Space(
        dimensions,
        cosine=settings.similarity == "cosine",
        has_item_bias="bias" in items.frame.columns,
        has_groups=settings.group_col is not None,
        global_mean=settings.global_mean,
        users_name=request.users.name,
        items_name=items.name,
    )
    shelve = partial(_shelve, space=space, shards=shard_count(settings, count, space))
    shelf, drawn = together(partial(shelve, items), partial(_draw, request, census, space, settings))
    if shelf is None:
        shelf = shelve(items.cleaned(dimensions, ledger))
    if shelf is None:
        raise changed(items.name, "invalid rows came and went")
    if not shelf.items:
        raise InputError(f"{items.name}: the allow and deny lists leave none of the {count:,} items.")
    # For similar items both sides are the same rows, whose faults must be counted once.
    own = Ledger(ledger.on_invalid) if request.users.name == items.name else ledger
    return shelf, _audience(request, census, space, settings, (own, ledger), drawn)


def inspect_users(request: Request, space: Space, settings: Settings, ledger: Ledger) -> Audience:
    """Check and sample the users of an index that is already built."""
    census = Census.of(request.users.frame)
    drawn = _draw(request, census, space, settings)
    return _audience(request, census, space, settings, (ledger, ledger), drawn)


def _shelve(items: Vectors, space: Space, shards: int | None) -> Shelf | None:
    """The items on their nodes, or None if any is invalid."""
    is_filtered, ids = "blocked" in items.frame.columns, items.frame.select("id")
    if shards is not None:
        count = items.count_usable(space.dimensions)
        frame = items.in_float32().where(~F.col("blocked")).drop("blocked") if is_filtered else items.in_float32()
        return None if count is None else Shelf(Sharded.of(frame, space, shards), space, count, ids)
    rows = items.collect(space.dimensions)
    if rows is None:
        return None
    if is_filtered:
        rows = rows.filter(pc.invert(rows["blocked"]))
    return Shelf(Broadcast(items.frame.sparkSession, gather_node(0, rows, space)), space, len(rows), ids)


@dataclass(frozen=True)
class _Drawn:
    lottery: Lottery
    users: pa.Table | None
    """None if any user is invalid."""
    pairs: pa.Table | None
    has_null_pairs: bool


def _draw(request: Request, census: Census, space: Space, settings: Settings) -> _Drawn:
    lottery = Lottery.of(sum(census.partition_sizes), space.dimensions, settings.k, settings.seed)

    def probes_pairs() -> pa.Table | None:
        if request.pairs is None:
            return None
        drawn = lottery.ticket(F.col("user")) < lottery.probe_limit
        return collect_arrow(request.pairs.where(drawn | F.col("user").isNull() | F.col("item").isNull()))

    users = request.users
    rows, repeats, pairs = together(
        partial(users.draw, space.dimensions, lottery, census),
        lambda: not census.ids_are_distinct and users.has_repeated_ids(),
        probes_pairs,
    )
    has_nulls = pairs is not None and bool(pairs["user"].null_count + pairs["item"].null_count)
    return _Drawn(lottery, None if repeats else rows, pairs, has_nulls)


def _audience(
    request: Request, census: Census, space: Space, settings: Settings, ledgers: tuple[Ledger, Ledger], drawn: _Drawn
) -> Audience:
    """The audience of a draw, drawn again after invalid users or pairs have been set aside."""
    if drawn.users is None or drawn.has_null_pairs:
        if drawn.users is None:
            request = replace(request, users=request.users.cleaned(space.dimensions, ledgers[0]))
            census = Census.of(request.users.frame)
        if drawn.has_null_pairs and request.pairs is not None:
            request = replace(request, pairs=references.without_null_ids(request.pairs, ledgers[1]))
        drawn = _draw(request, census, space, settings)
    if drawn.users is None:
        raise changed(request.users.name, "invalid rows came and went")
    return Audience(
        request.users, request.pairs, census.partition_sizes, Sample.of(drawn.users, drawn.pairs, drawn.lottery)
    )
