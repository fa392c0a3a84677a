"""Around a search: splitting ratings, judging lists on the held-out part, and giving new users vectors."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Literal

from pyspark.sql import DataFrame

from alsh_spark.config.advice import advising_only
from alsh_spark.config.arguments import Names, Rows
from alsh_spark.config.gates import Gates
from alsh_spark.config.rating_settings import FoldInSettings, QualitySettings, SplitSettings
from alsh_spark.extras.folding import folded_in
from alsh_spark.extras.quality import measure
from alsh_spark.extras.splitting import split
from alsh_spark.journal import Journal, gated
from alsh_spark.reading.in_memory import session_of
from alsh_spark.reading.reader import Reader

__all__ = ["fold_in", "ranking_quality", "split_ratings"]


def split_ratings(
    ratings: Rows,
    share: float = 0.2,
    *,
    by: Literal["user", "time"] = "user",
    user_col: str | None = None,
    item_col: str | None = None,
    time_col: str | None = None,
    seed: int = 0,
    time_format: str | None = None,
    on_invalid: Literal["error", "skip"] = "error",
    strict: bool = False,
    ignore_warnings: Names = (),
) -> tuple[DataFrame, DataFrame]:
    """Split ratings into a training set and a held-out set.

    Args:
        ratings: One row per rating or pair.
        share: The share of the ratings to hold out.
        by: "user" holds out that share of each user's items at random, rounded down. "time" holds out the latest
            ratings of all.
        user_col: The user column, if it has no usual name.
        item_col: The item column, if it has no usual name.
        time_col: The column of times, if it has no usual name such as `timestamp`.
        seed: The seed of the random choice.
        time_format: How dates are written, where they leave doubt: such as "dd/MM/yyyy" or "%d/%m/%Y".
        on_invalid: "error" refuses a row that lacks an id, a rating or a time, and "skip" leaves it out.
        strict: Whether to stop at notes too.
        ignore_warnings: The names of findings that are to stop nothing.

    Returns:
        The training rows and the held-out rows, with the columns that they were given with.

    Raises:
        SettingsError: If a setting is out of range.
        InputError: If a column or a time is missing or in doubt, or a part would be empty.

    Example:
        >>> train, held_out = alsh_spark.split_ratings(ratings, 0.5)
        >>> train.count() + held_out.count() == ratings.count()
        True
    """
    settings = SplitSettings(user_col, item_col, None, share, by, time_col, time_format, seed, on_invalid)
    with _as_a_step(settings, strict, ignore_warnings) as journal:
        parts = split(Reader(session_of(ratings), journal).ratings(ratings, settings), settings, journal)
    return parts.train, parts.held_out


def ranking_quality(
    lists: Rows,
    held_out: Rows,
    k: int = 10,
    *,
    train: Rows | None = None,
    direction: Literal["items", "users", "similar"] = "items",
    user_col: str | None = None,
    item_col: str | None = None,
    on_invalid: Literal["error", "skip"] = "error",
    strict: bool = False,
    ignore_warnings: Names = (),
) -> dict[str, Any]:
    """Measure how well lists predict held-out pairs, as Spark's `RankingEvaluator` does.

    Args:
        lists: Lists from this package, from MLlib or from elsewhere, nested or flat. Ranks only give the order.
        held_out: Pairs of `user_id` and `item_id`. Every pair counts as relevant, whatever its rating.
        k: How many items of each list count.
        train: The training pairs. With them, each user's most popular unseen items are scored as a baseline.
        direction: What the lists hold, where their columns do not tell. Lists of users are judged for each item.
        user_col: The user column of the pairs, if it has no usual name.
        item_col: The item column of the pairs, if it has no usual name.
        on_invalid: "error" refuses a list that repeats an item or a rank, and "skip" counts it as missing.
        strict: Whether to stop at notes too.
        ignore_warnings: The names of findings that are to stop nothing.

    Returns:
        `precision`, `recall`, `ndcg`, `map` and `hit_rate`, each a mean over the held-out `users`, in which one with no
        list counts as a miss. `coverage` is the share of all known items that are in those users' lists. With `train`,
        `most_popular` has the same six figures for the baseline.

    Raises:
        SettingsError: If k is out of range.
        InputError: If a column is missing, a list is invalid, or no held-out pair is new.

    Example:
        >>> lists = alsh_spark.recommend(users, items, k=1)
        >>> alsh_spark.ranking_quality(lists, seen, k=1)["precision"]
        1.0
    """
    settings = QualitySettings(k, direction, user_col, item_col, on_invalid)
    with _as_a_step(settings, strict, ignore_warnings) as journal:
        return measure(Reader(session_of(lists, held_out, train), journal), lists, held_out, train, settings)


def fold_in(
    ratings: Rows,
    items: Rows,
    *,
    model: Literal["puresvd", "als", "implicit-als"] | None = None,
    reg_param: float | None = None,
    implicit_prefs: bool = False,
    alpha: float = 1.0,
    user_col: str | None = None,
    item_col: str | None = None,
    rating_col: str | None = None,
    on_invalid: Literal["error", "skip"] = "error",
    nonnegative: bool = False,
    strict: bool = False,
    ignore_warnings: Names = (),
) -> DataFrame:
    """Give users vectors from their ratings, with no retraining. The items' vectors must fit the driver.

    Args:
        ratings: One row per rating or pair.
        items: One row per item, with an `id` and a vector in `features`, such as an `ALSModel`'s `itemFactors`.
        model: What made the items' vectors: "puresvd" for `factorize`, "als" for MLlib, or "implicit-als" for the
            ALS of the `implicit` library. Only vectors from `factorize` need no word.
        reg_param: The `regParam` or the `regularization` that ALS was fitted with. By default, its library's own.
        implicit_prefs: The `implicitPrefs` that ALS was fitted with.
        alpha: The `alpha` that ALS was fitted with.
        user_col: The user column, if it has no usual name.
        item_col: The item column, if it has no usual name.
        rating_col: The rating column, if it has no usual name. "none" counts each pair as 1.
        on_invalid: "error" refuses an invalid row, and "skip" leaves it out.
        nonnegative: The `nonnegative` that MLlib's ALS was fitted with. It needs SciPy.
        strict: Whether to stop at notes too.
        ignore_warnings: The names of findings that are to stop nothing.

    Returns:
        One row per user, with an `id` and `features`. A user who rated no known item has a null vector, for which
        `cold_users` decides.

    Raises:
        SettingsError: If a setting is out of range, or `model` is needed.
        InputError: If a column is missing, or a row is invalid.

    Example:
        >>> alsh_spark.fold_in([("new", 10, 2.0)], items, model="puresvd").collect()
        [Row(id='new', features=[6.0, 0.0])]
    """
    settings = FoldInSettings(
        user_col, item_col, rating_col, model, reg_param, implicit_prefs, alpha, on_invalid, nonnegative
    )
    with _as_a_step(settings, strict, ignore_warnings) as journal:
        return folded_in(Reader(session_of(ratings, items), journal), ratings, items, settings)


@contextmanager
def _as_a_step(
    settings: SplitSettings | QualitySettings | FoldInSettings, strict: bool, ignore_warnings: Names
) -> Iterator[Journal]:
    gates = Gates.of({"strict": strict, "ignore_warnings": ignore_warnings})
    with advising_only([*settings.names(), *gates.given]), gated(gates, settings.on_invalid) as journal:
        yield journal
