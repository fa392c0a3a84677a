"""Every setting of a search, with its default, its limits and its meaning.

After a change here, `make generate` brings the typed keywords and the manual's tables up to date.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from alsh_spark.config.options import Options, option, require_known
from alsh_spark.errors import SettingsError

MAX_K = 10_000
MAX_DIMENSIONS = 16_384
MAX_TABLES = 1_024
# Two vectors of MAX_DIMENSIONS such values still have an inner product that fits a float32.
MAX_VALUE = 1e17

RULE_INPUTS = ("exclude", "allow", "deny", "candidates", "fallback", "user_details", "item_details")
"""The optional inputs that every search takes beside its users and items."""

_OF_ITEM_DETAILS = ("item_details_id_col", "item_details_columns")
# These are decisions about one input or one output, so a query never inherits them from its index.
_PER_QUERY = (
    *(
        "on_invalid",
        "cold_users",
        "cold_from_exclude",
        "several_vectors",
        "capacity_col",
        "vector_name_col",
        "because",
        "keep_user_cols",
        "keep_item_cols",
    ),
    *("user_details_id_col", "user_details_columns", *_OF_ITEM_DETAILS),
)
QUERY_SETTINGS = frozenset(
    [
        *_PER_QUERY,
        "k",
        "min_score",
        "max_score",
        "diversity",
        "max_users_per_item",
        "seen_col",
        "user_bias_col",
        "user_id_col",
        "user_features_col",
        "exclude_user_col",
        "exclude_item_col",
    ]
)
"""The settings that a query of a built index may choose. The build fixes all others."""

UPDATE_SETTINGS = frozenset(["on_invalid", "item_id_col", "item_features_col", *_OF_ITEM_DETAILS])
"""The settings that an update of an index may choose."""

LAZY_SETTINGS = frozenset(
    [
        *("k", "min_score", "max_score", "diversity", "seen_col", "on_invalid", "cold_users", "keep_user_cols"),
        *("user_bias_col", "user_id_col", "user_features_col"),
    ]
)
"""The settings of a query that runs no Spark job of its own."""

_OF_ANY_JOIN = (
    "min_score",
    "similarity",
    "group_col",
    "on_invalid",
    "method",
    "recall",
    "seed",
    "plan",
    "nodes",
    "task_memory_mb",
)
DEDUPLICATE_SETTINGS = (*_OF_ANY_JOIN, "item_id_col", "item_features_col")
PAIR_SETTINGS = (
    *(*DEDUPLICATE_SETTINGS, "max_score", "where", "keep_user_cols", "keep_item_cols"),
    *("user_id_col", "user_features_col", *_OF_ITEM_DETAILS),
)
NEAREST_SETTINGS = (*_OF_ANY_JOIN, "k", "max_score", "where")
"""The settings of `deduplicate`, of `similar_pairs` and of `nearest_join`."""

GIVEN_LIST_SETTINGS = frozenset(
    [
        *("k", "on_invalid", "where", "group_col", "seen_col", "max_users_per_item", "capacity_col"),
        *("exclude_user_col", "exclude_item_col", "user_details_id_col", "user_details_columns", *_OF_ITEM_DETAILS),
    ]
)
"""The settings that apply to finished lists, which have no vectors."""

_METHODS_THAT_TAKE = {
    "norm_powers": ("l2", "sign"),
    "max_norm": ("l2", "sign"),
    "bucket_width": ("l2",),
    "hashes": ("l2", "sign"),
    "tables": ("l2", "sign"),
    "norm_ranges": ("l2", "sign"),
    "z": ("learned",),
}
ON_INVALID = "Whether an invalid row stops the run, or is left out and counted in the report"
SEEDS = (0, 2**31 - 1)


@dataclass(frozen=True)
class Settings(Options):
    """How to search. A value of `None` is left to the method's default or to tuning."""

    k: int = option(10, "The length of each list", within=(1, MAX_K))
    method: str = option(
        "learned",
        "How to search: a hash fitted to your vectors, the paper's hash, Sign-ALSH, or with no miss at all",
        choices=("learned", "l2", "sign", "exact"),
    )
    recall: float = option(
        0.99, "The share of the exact top k that the lists must hold on average. 1 searches exactly", within=(0.01, 1)
    )
    plan: str = option(
        "auto",
        "How the items are spread over the cluster. `auto` picks the cheapest plan that fits the memory",
        choices=("auto", "broadcast", "sharded", "routed"),
    )
    nodes: int | None = option(
        None, "The number of shards that the items are split into. Set from the memory if unset", within=(1, 10_000)
    )
    task_memory_mb: int = option(
        1024,
        "The memory of one Python worker, which decides the plan. If unset, the session's memory counts too",
        within=(256, 262_144),
    )
    seed: int = option(0, "The seed of the samples and the hash functions", within=SEEDS)
    on_invalid: str = option("error", ON_INVALID, choices=("error", "skip"))

    similarity: str = option(
        "inner",
        "The score: the inner product, the cosine, or minus the Euclidean distance or the number of differing bits",
        choices=("inner", "cosine", "euclidean", "hamming"),
    )
    group_col: str | None = option(None, "A column of both sides. A user gets only items that share a value with it")
    where: str | None = option(
        None, "A filter in Spark SQL on the columns of both sides, such as `item.rating <= user.age AND item.in_stock`"
    )
    user_bias_col: str | None = option(None, "A column of the users that is added to the score")
    item_bias_col: str | None = option(None, "A column of the items that is added to the score")
    item_weight_col: str | None = option(None, "A column of the items with a positive factor on the inner product")
    global_mean: float = option(0.0, "A number that is added to every score", within=(-MAX_VALUE, MAX_VALUE))
    seen_col: str | None = option(None, "A column of the users that lists the item ids to hide from each")
    min_score: float | None = option(None, "The lowest score that a list may hold")
    max_score: float | None = option(None, "The highest score that a list may hold, as for mining hard negatives")
    quota_col: str | None = option(None, "The items' column with the category, or the list of them, for `quota`")
    quota: int | None = option(None, "The most items of one category that a list may hold", within=(1, MAX_K))
    diversity: float = option(
        0.0, "How much to prefer items that are unlike those higher in the list, from 0 to 1", within=(0, 1)
    )
    max_users_per_item: int | None = option(None, "The most lists that one item may be in", within=(1, 2**31 - 1))
    capacity_col: str | None = option(
        None, "A column of the items with the most lists that each may be in. Null is no limit"
    )
    several_vectors: bool = option(False, "Take rows that share a user id as one user, with each item's best score")
    because: int | None = option(
        None,
        "Give each item a field `because`, with this many of the user's seen items that are most like it",
        within=(1, 100),
    )
    vector_name_col: str | None = option(
        None, "A column that names each of a user's several vectors. Each item gets the winning one's name as `vector`"
    )
    cold_users: str = option(
        "error",
        "What a user with no vector gets: an error, an empty list, or the fallback list",
        choices=("error", "empty", "fallback"),
    )
    cold_from_exclude: bool = option(False, "Let `cold_users` also cover the users who have exclusions, and no row")
    keep_user_cols: tuple[str, ...] = option((), "Columns of the users to copy to the output, with commas between")
    keep_item_cols: tuple[str, ...] = option((), "Columns of the items to copy to the output, with commas between")

    user_id_col: str = option("id", "The id column of the users")
    user_features_col: str = option("features", "The vector column of the users")
    item_id_col: str = option("id", "The id column of the items")
    item_features_col: str = option("features", "The vector column of the items")
    user_details_id_col: str | None = option(None, "The id column of `user_details`, if it has no usual name")
    user_details_columns: tuple[str, ...] = option((), "Names for the columns of `user_details`, in their order")
    item_details_id_col: str | None = option(None, "The id column of `item_details`, if it has no usual name")
    item_details_columns: tuple[str, ...] = option(
        (), "Names for the columns of `item_details`, in their order, as for a file with no header"
    )
    exclude_user_col: str = option("user_id", "The user column of the exclusions and the candidates")
    exclude_item_col: str = option("item_id", "The item column of the exclusions and the candidates")

    z: float | None = option(
        None,
        "How far `learned` searches, from 0 (fastest) to 1 (most thorough). Setting it overrides `recall`",
        within=(0, 1),
    )
    norm_powers: int | None = option(
        None, "The paper's m: how many columns are appended. 3 for `l2` and 2 for `sign` if unset", within=(1, 16)
    )
    max_norm: float | None = option(
        None,
        "The paper's U: the length that the longest item is scaled to. 0.83 for `l2` and 0.75 for `sign` if unset",
        within=(0.001, 0.999),
    )
    bucket_width: float | None = option(
        None, "The paper's r: the width of a bucket of `l2`. 2.5 if unset", within=(0.001, 1000)
    )
    hashes: int | None = option(
        None, "The paper's K: the hashes in each table of `l2` or `sign`. Tuned if unset", within=(1, 64)
    )
    tables: int | None = option(
        None, "The paper's L: the tables of `l2` or `sign`. Setting it overrides `recall`", within=(1, MAX_TABLES)
    )
    norm_ranges: int | None = option(
        None,
        "How many ranges of lengths `l2` or `sign` hashes apart. 1 follows the paper to the letter",
        within=(1, 256),
    )

    @classmethod
    def of(cls, values: Mapping[str, Any]) -> "Settings":
        """Make the settings of a search from a caller's names and values, or raise `SettingsError`."""
        settings = cls.of_query(values)
        settings.require_consistent()
        return settings

    @classmethod
    def of_query(cls, values: Mapping[str, Any]) -> "Settings":
        """Make the settings that a query of an index asks for. `for_query` checks that they fit the index's own."""
        require_known(values, cls.names(), also_suggested=RULE_INPUTS)
        return cls(**values, given=frozenset(values))

    def for_query(self, asked: "Settings", free: frozenset[str] = QUERY_SETTINGS) -> "Settings":
        """Return an index's settings with those that a query has `asked` for, which must not be fixed by the build."""
        for name in asked.given - free:
            if getattr(asked, name) != getattr(self, name):
                raise SettingsError(f"{name} was fixed as {getattr(self, name)!r} when the index was built.")
        return replace(self, **{name: getattr(asked, name) for name in (*asked.given, *_PER_QUERY)}, given=asked.given)

    def for_update(self, asked: "Settings") -> "Settings":
        """Return an index's settings with those that an update has `asked` for."""
        return replace(self.for_query(asked, UPDATE_SETTINGS), seen_col=None, user_bias_col=None)

    def with_fallback_list(self) -> "Settings":
        """Return the settings of a run that has a `fallback` list, which implies `cold_users="fallback"`."""
        if "cold_users" in self.given and self.cold_users != "fallback":
            raise SettingsError(f"a fallback list goes with cold_users fallback, not {self.cold_users}.")
        return replace(self, cold_users="fallback")

    @property
    def fixed_effort(self) -> float | None:
        """The z or the number of tables that the caller chose, which tuning then leaves alone."""
        return self.z if self.method == "learned" else self.tables

    @property
    def is_exact(self) -> bool:
        """Whether the search must miss nothing."""
        return self.method == "exact" or (self.recall == 1 and self.fixed_effort is None)

    @property
    def cap(self) -> int | None:
        """The most lists that any item may be in. With `capacity_col` alone, that is as good as no limit."""
        return self.max_users_per_item or (2**31 - 1 if self.capacity_col else None)

    @property
    def reasons(self) -> list[str]:
        """The fields that say why each item is in its list. They follow its score."""
        return ["vector"] * bool(self.vector_name_col) + ["because"] * bool(self.because)

    @property
    def is_distance(self) -> bool:
        """Whether a score is minus a distance."""
        return self.similarity in ("euclidean", "hamming")

    def require_consistent(self) -> None:
        """Raise `SettingsError` if some of these settings cannot work together."""
        for name, methods in _METHODS_THAT_TAKE.items():
            if getattr(self, name) is not None and self.method not in methods:
                raise SettingsError(f"{name} belongs to method {' or '.join(methods)}, not {self.method}.")
        if (self.quota is None) != (self.quota_col is None):
            raise SettingsError("quota and quota_col go together: the limit, and the column with the categories.")
        if self.is_distance and (self.user_bias_col or self.item_bias_col or self.global_mean):
            raise SettingsError(
                f"a distance has no bias, so similarity {self.similarity} goes without biases and global_mean."
            )
        if self.is_distance and self.item_weight_col:
            raise SettingsError(
                f"a weight is a factor on an inner product, so it goes without similarity {self.similarity}."
            )
        if self.is_distance and max(self.min_score or 0, self.max_score or 0) > 0:
            raise SettingsError(
                f"under similarity {self.similarity} a score is minus the distance, so min_score and max_score "
                "cannot be above 0. For the items within a distance of 0.5, pass min_score -0.5."
            )
        if self.min_score is not None and self.max_score is not None and self.min_score > self.max_score:
            raise SettingsError(f"min_score {self.min_score} is above max_score {self.max_score}, so no item fits.")
        if self.vector_name_col and not self.several_vectors:
            raise SettingsError("vector_name_col names each of a user's vectors, so it needs several_vectors.")
        if self.plan == "broadcast" and self.nodes not in (None, 1):
            raise SettingsError(f"the broadcast plan has one node, not {self.nodes}. Use plan routed or sharded.")
