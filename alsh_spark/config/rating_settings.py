"""The settings of the work on ratings: factorizing them, splitting them, judging lists, and folding in users."""

from dataclasses import dataclass

from alsh_spark.config.options import Options, option
from alsh_spark.config.settings import MAX_K, ON_INVALID, SEEDS
from alsh_spark.errors import SettingsError

# Factorizing holds a few float32 matrices of this size on the driver and in each task.
MAX_ITEMS_TIMES_RANK = 100_000_000


@dataclass(frozen=True)
class RatingColumns(Options):
    """Which columns of the ratings to read."""

    user_col: str | None = option(None, "The user column, if it has no usual name")
    item_col: str | None = option(None, "The item column, if it has no usual name")
    rating_col: str | None = option(None, "The rating column, if it has no usual name. `none` counts each pair as 1")


@dataclass(frozen=True)
class SvdSettings(RatingColumns):
    """How to factorize ratings."""

    rank: int = option(150, "The number of dimensions of the vectors, which is the paper's f", within=(1, 2048))
    seed: int = option(0, "The seed of the random starting vectors", within=SEEDS)
    on_invalid: str = option("error", ON_INVALID, choices=("error", "skip"))


@dataclass(frozen=True)
class SplitSettings(RatingColumns):
    """How to split ratings into a training set and a held-out set."""

    share: float = option(0.2, "The share of the ratings to hold out", within=(0.0001, 0.9999))
    by: str = option(
        "user", "Whether to hold out some of each user's ratings at random, or the latest", choices=("user", "time")
    )
    time_col: str | None = option(None, "The column of times, if it has no usual name")
    time_format: str | None = option(
        None, "How dates are written, where they leave doubt: a pattern such as `dd/MM/yyyy`, or one of strptime's"
    )
    seed: int = option(0, "The seed of the random choice", within=SEEDS)
    on_invalid: str = option("error", ON_INVALID, choices=("error", "skip"))


@dataclass(frozen=True)
class QualitySettings(Options):
    """How to judge lists on held-out pairs."""

    k: int = option(10, "How many items of each list count", within=(1, MAX_K))
    direction: str = option(
        "items",
        "What the lists hold. Those that this package wrote tell it themselves",
        choices=("items", "users", "similar"),
    )
    user_col: str | None = option(None, "The user column of the pairs, if it has no usual name")
    item_col: str | None = option(None, "The item column of the pairs, if it has no usual name")
    on_invalid: str = option("error", ON_INVALID, choices=("error", "skip"))


@dataclass(frozen=True)
class FoldInSettings(RatingColumns):
    """How to find users' vectors for items that stay fixed."""

    model: str | None = option(
        None,
        "What made the items' vectors: `factorize`, MLlib's ALS, or the ALS of the `implicit` library. "
        "Only those of `factorize` need no word",
        choices=("puresvd", "als", "implicit-als"),
    )
    reg_param: float | None = option(
        None, "MLlib's `regParam`, or `implicit`'s `regularization`. If unset, that library's default", within=(0, 1e9)
    )
    implicit_prefs: bool = option(False, "MLlib's `implicitPrefs`")
    alpha: float = option(1.0, "ALS's `alpha`, for implicit preferences", within=(0, 1e9))
    on_invalid: str = option("error", ON_INVALID, choices=("error", "skip"))
    nonnegative: bool = option(False, "MLlib's `nonnegative`")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.model in (None, "puresvd") and (self.reg_param, self.implicit_prefs, self.alpha) != (None, False, 1.0):
            raise SettingsError("reg_param, implicit_prefs and alpha belong to model als, not puresvd.")
        if self.nonnegative and self.model != "als":
            raise SettingsError(f"nonnegative belongs to model als, not {self.model or 'puresvd'}.")
