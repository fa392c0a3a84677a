"""One search in the pipeline's own terms, whichever direction its lists go in.

From here on, "users" are the side that gets the lists and "items" are the side that the lists hold. For `top_users`
the two inputs are therefore swapped, and for `similar_items` both are the items.
"""

from dataclasses import dataclass, replace
from functools import reduce

from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import DataType

from alsh_spark.config.settings import MAX_K, RULE_INPUTS, Settings
from alsh_spark.core.data.terms import user_column
from alsh_spark.core.shaping.shape import Shape
from alsh_spark.errors import SettingsError
from alsh_spark.journal import Journal
from alsh_spark.pipeline.plans.placed import BuiltIndex
from alsh_spark.reading.checks.indexed import check_for_other_vectors
from alsh_spark.reading.checks.vectors import Vectors, has_vector
from alsh_spark.reading.columns import ids
from alsh_spark.reading.columns.dimensions import Dimensions
from alsh_spark.reading.columns.roles import OUTPUT_NAMES, Side
from alsh_spark.reading.rules.kept import Kept
from alsh_spark.reading.rules.references import References, id_frames, with_blocked
from alsh_spark.reading.rules.several import as_rows_of_their_own
from alsh_spark.reading.rules.shaping import capacities_of, shape_of, with_category_lists
from alsh_spark.reading.sources import Sources
from alsh_spark.reading.stamps import check_for_two_runs, side_of, stamp_of
from alsh_spark.reading.where.syntax import ITEM, USER
from alsh_spark.reading.where.tables import Table
from alsh_spark.reading.where.terms import Where
from alsh_spark.report_keys import Account


@dataclass(frozen=True)
class Request:
    """Both sides in the pipeline's columns, with the rules and the settings of the search. No row is checked yet."""

    users: Vectors
    items: Vectors
    direction: str
    asked: Settings
    """The caller's settings."""
    shape: Shape
    owner_type: DataType
    """The type of the caller's ids of users. With several vectors, the rows have other ids."""
    journal: Journal
    index: BuiltIndex | None
    kept: Kept
    pairs: dict[str, DataFrame]
    """The rules `exclude` and `candidates`, if they are given, as rows of `user` and `item`.

    Exclusions that come in several parts are also there under each part's name, so that each is judged by itself.
    """
    id_lists: dict[str, DataFrame]
    """The rules `allow` and `deny`, if they are given. Without an index, the items are already marked by them."""
    fallback: DataFrame | None
    capacities: DataFrame | None
    """The rule `capacity_col`, as rows of `id` and `cap`."""
    matches: dict[str, Account]
    """For the report: how much of each list of ids and each table of details matched."""
    where: Where
    rule_inputs: dict[str, DataFrame]
    """Each input beside the vectors, from which its fingerprint is taken."""
    training_run: str | None
    """The stamp on the items."""
    is_one_model: bool
    """Whether the users and the items are known to be from one training run."""

    @property
    def settings(self) -> Settings:
        """The settings of the search itself, which goes as deep as the shaping needs."""
        quota = None if self.shape.list_quota else self.asked.quota
        return replace(self.asked, k=min(MAX_K, self.shape.depth), quota=quota)

    @property
    def names(self) -> tuple[str, str]:
        """The output's names for the id of a list's owner, and for the ids in the list."""
        return OUTPUT_NAMES[self.direction]

    @property
    def is_self_join(self) -> bool:
        """Whether the users and the items are one input."""
        return self.direction == "similar"

    @classmethod
    def of(
        cls, sources: Sources, index: BuiltIndex | None, settings: Settings, journal: Journal, is_kept: bool
    ) -> "Request":
        """Pick the columns of opened sources, and give the ids in every rule the types of the two sides' ids."""
        direction = sources.direction
        matches = dict(sources.matches)
        tables = _tables(sources, settings, index)
        indexed_terms = None if index is None else index.items.space.terms
        where = Where.of(settings.where, tables, USER if direction == "users" else ITEM, indexed_terms, is_kept)
        if settings.where is not None:
            matches["where"] = {"terms": where.account()}
        where = with_category_lists(journal, where, sources, settings, indexed_terms)
        shape = shape_of(settings, where, direction)
        searched = replace(settings, quota=None, quota_col=None) if shape.list_quota else settings
        items = _items(journal, sources, index, searched, where)
        users = _users(journal, sources, items, searched, where).in_order_of(items.columns.names)
        users.columns.require_clear_beside(items.columns)
        stamp = index.items.space.training_run if index else stamp_of(sources.items, settings.item_features_col)
        users_stamp = stamp_of(sources.users, settings.user_features_col)
        if direction != "similar":
            check_for_two_runs(journal, users_stamp, stamp)
        sides = (side_of(sources.users, settings.user_features_col), side_of(sources.items, settings.item_features_col))
        if sides == ("items", "users"):
            journal.stop(
                "swapped-sides", "the users are the items of factorize, and the items are its users. Swap the two."
            )
        references = References(users, items, settings, journal, sources.model_columns)
        pairs, lists = _rules_on_ids(sources, references, matches, index)
        rule_inputs = dict(_present(sources, "fallback", "user_details", "item_details"))
        rule_inputs |= {name: rows for name, rows in (pairs | lists).items() if name in RULE_INPUTS}
        if index is None:
            items = with_blocked(items, lists.get("allow"), lists.get("deny"))
        elif sources.items is not None:
            check_for_other_vectors(
                journal, sources.items, items.side, index.items, lists.get("allow"), lists.get("deny")
            )
        if direction == "similar" and settings.cold_users != "error":
            items = replace(items, frame=items.frame.where(has_vector()))
        given_frames = (sources.users, sources.items)
        if direction == "users":
            users, items, pairs = _reversed(users, items, pairs)
            given_frames = (sources.items, sources.users)
        if settings.because and not ("exclude" in pairs or settings.seen_col):
            raise SettingsError("because names the items that a user has seen, so it needs exclude or seen_col.")
        if settings.cold_from_exclude:
            users = _with_absent_users(users, pairs.get("exclude"), settings, where)
        if "candidates" in pairs:
            by_user = pairs["candidates"].groupBy(F.col("user").alias("id"))
            frame = users.frame.join(by_user.agg(F.collect_set("item").alias("candidates")), "id", "left")
            users = replace(users, frame=frame)
        for name in ("min_score", "max_score"):
            if (score := getattr(settings, name)) is not None:
                users = replace(users, frame=users.frame.withColumn(name, F.lit(score)))
        fallback = None
        if sources.fallback is not None:
            of_listed = replace(
                references, items=items, model_columns=() if direction == "users" else sources.model_columns
            )
            fallback, matches["fallback"] = of_listed.item_list(sources.fallback, "fallback", is_ranked=True)
        kept = Kept.of(direction, given_frames, (users, items), settings, index is not None)
        owner_type = users.id_type
        if settings.several_vectors:
            users, pairs = as_rows_of_their_own(users, pairs, allows_cold=settings.cold_users != "error")
        return cls(
            users=users,
            items=items,
            direction=direction,
            asked=settings,
            shape=shape,
            owner_type=owner_type,
            journal=journal,
            index=index,
            kept=kept,
            pairs=pairs,
            id_lists=lists,
            fallback=fallback,
            capacities=capacities_of(given_frames[1], items, settings),
            matches=matches,
            where=where,
            training_run=stamp,
            is_one_model=bool(sources.model_columns or (stamp and stamp == users_stamp)),
            rule_inputs=rule_inputs,
        )


def _rules_on_ids(
    sources: Sources, references: References, matches: dict[str, Account], index: BuiltIndex | None
) -> tuple[dict[str, DataFrame], dict[str, DataFrame]]:
    """Return a request's `pairs` and `id_lists`, and add to `matches` how much of each list matched."""
    pairs = {name: references.pairs(rows, name) for name, rows in sources.exclude.items()}
    if pairs:
        pairs["exclude"] = reduce(_union, pairs.values())
    if sources.candidates is not None:
        pairs["candidates"] = references.pairs(sources.candidates, "candidates")
    lists, denied = {}, []
    if sources.allow is not None:
        lists["allow"], matches["allow"] = references.item_list(sources.allow, "allow")
    if sources.deny and index is not None and "deny" in index.id_lists:
        # What the build denied is no stranger, though the index does not hold it.
        known = references.items.frame
        known = known.union(id_frames(known.sparkSession, index.id_lists)["deny"])
        references = replace(references, items=replace(references.items, frame=known))
    for name, rows in sources.deny.items():
        listed, matches[name] = references.item_list(rows, name)
        denied.append(listed.select("id"))
    if denied:
        lists["deny"] = reduce(_union, denied).distinct()
    return pairs, lists


def _union(first: DataFrame, second: DataFrame) -> DataFrame:
    return first.union(second)


def _present(sources: Sources, *names: str) -> list[tuple[str, DataFrame]]:
    return [(name, getattr(sources, name)) for name in names if getattr(sources, name) is not None]


def _tables(sources: Sources, settings: Settings, index: BuiltIndex | None) -> dict[str, Table]:
    """Return the two tables that `where` names. For similar items, the item whose list it is plays the user."""
    sides = {USER: ITEM if sources.direction == "similar" else USER} | ({} if index else {ITEM: ITEM})
    built_with = index.items.space.column_types if index else {}
    return {
        table: sources.table(f"{table}s", Side.of(side, settings), built_with.get(table, {}))
        for table, side in sides.items()
    }


def _items(journal: Journal, sources: Sources, index: BuiltIndex | None, settings: Settings, where: Where) -> Vectors:
    """Return the items' vectors or, for an index, just its ids."""
    side = Side.of("item", settings)
    if index is None:
        return Vectors.of(
            journal, where.tables[ITEM].columns, side, settings, sources.direction != "users", **where.columns[ITEM]
        )
    # Asking the nodes for their ids ships the index once more, which a query with no rule is spared.
    has_rules = (
        settings.seen_col or sources.exclude or sources.deny or _present(sources, "candidates", "allow", "fallback")
    )
    space, held = index.items.space, index.items.held_ids() if has_rules else index.items.ids
    return Vectors(side, held, space.collation, columns=Dimensions(space.dimension_names))


def _users(journal: Journal, sources: Sources, items: Vectors, settings: Settings, where: Where) -> Vectors:
    """Return the users' vectors. For similar items they are the items, each of which has "seen" itself."""
    is_similar = sources.direction == "similar"
    side = Side.of("item" if is_similar else "user", settings)
    given, columns = where.tables[USER].columns, dict(where.columns[USER])
    if settings.seen_col is not None:
        ids.refuse_collation(items.collation, items.name)
        columns["seen"] = given.id_lists(settings.seen_col, items.frame)
    if settings.vector_name_col is not None:
        columns["vector"] = F.col(given.find(settings.vector_name_col, "vector_name_col")[0])
    if not is_similar:
        return Vectors.of(journal, given, side, settings, is_in_lists=sources.direction == "users", **columns)
    as_users = replace(settings, item_bias_col=settings.user_bias_col)
    users = Vectors.of(journal, given, side, as_users, False, **columns)
    itself = F.array(F.col("id").cast(ids.widened(items.id_type)))
    seen = F.coalesce(F.concat("seen", itself), itself) if "seen" in columns else itself
    return replace(users, frame=users.frame.withColumn("seen", seen).drop("weight"))


def _with_absent_users(users: Vectors, exclusions: DataFrame | None, settings: Settings, where: Where) -> Vectors:
    """Add a row with no vector for each user who has exclusions and no row."""
    if exclusions is None or settings.cold_users == "error":
        raise SettingsError("cold_from_exclude needs exclude, and cold_users empty or fallback.")
    named = exclusions.select(ids.narrowed("user", users.id_type).alias("id"))
    absent = named.dropna().distinct().join(users.frame, "id", "left_anti")
    if "blocked" in users.frame.columns:
        # Nothing is known of these users, so they pass no condition.
        absent = absent.withColumn("blocked", F.lit(True))
    if where.terms and where.terms[-1].is_of_the_quota:
        absent = absent.withColumn(user_column(len(where.terms) - 1, 0), F.array().cast("array<long>"))
    return replace(users, frame=users.frame.unionByName(absent, allowMissingColumns=True))


def _reversed(
    users: Vectors, items: Vectors, pairs: dict[str, DataFrame]
) -> tuple[Vectors, Vectors, dict[str, DataFrame]]:
    """Swap the two sides, so that items get lists of users. The users' lists of seen items become pairs."""
    if "seen" in users.frame.columns:
        item = F.expr(f"try_cast(item as {items.id_type.simpleString()})")
        seen = users.frame.select(F.col("id").alias("user"), F.explode("seen").alias("item"))
        seen = seen.withColumn("item", item).dropna()
        pairs = pairs | {"exclude": pairs["exclude"].unionByName(seen) if "exclude" in pairs else seen}
    swapped = (F.col("item").alias("user"), F.col("user").cast(ids.widened(users.id_type)).alias("item"))
    listed = replace(users, frame=users.frame.drop("seen"))
    return items, listed, {name: frame.select(*swapped) for name, frame in pairs.items()}
