"""Turning ratings into user and item vectors, as the paper does for its experiments."""

from pyspark.sql import DataFrame

from alsh_spark.config.arguments import Names, Rows
from alsh_spark.config.gates import Gates
from alsh_spark.config.rating_settings import SvdSettings
from alsh_spark.config.settings import Settings
from alsh_spark.extras.puresvd.solve import factorized
from alsh_spark.journal import gated
from alsh_spark.reading.columns.roles import Side
from alsh_spark.reading.in_memory import session_of
from alsh_spark.reading.ratings import pick_ratings
from alsh_spark.reading.reader import Reader

__all__ = ["factorize"]


def factorize(
    ratings: Rows,
    rank: int = 150,
    *,
    user_col: str | None = None,
    item_col: str | None = None,
    rating_col: str | None = None,
    seed: int = 0,
    on_invalid: str = "error",
    previous_items: Rows | None = None,
    strict: bool = False,
    ignore_warnings: Names = (),
) -> tuple[DataFrame, DataFrame]:
    """Factorize ratings by PureSVD (Cremonesi et al. 2010).

    With the truncated SVD R = W S V', the users' vectors are W S and the items' are V. A pair with no rating counts as
    1, and a pair that is rated several times counts as the mean.

    Args:
        ratings: One row per rating. Columns with usual names, such as `userId`, `movieId` and `rating`, are found
            without being named.
        rank: The number of dimensions of the vectors.
        user_col: The user column, if it has no usual name.
        item_col: The item column, if it has no usual name.
        rating_col: The rating column, if it has no usual name. "none" counts each pair as 1.
        seed: The seed of the random starting vectors.
        on_invalid: "error" refuses an invalid row, and "skip" leaves it out.
        previous_items: The items' vectors of an earlier run. Each dimension then keeps the sign that it has there.
        strict: Whether to stop at notes too.
        ignore_warnings: The names of findings that are to stop nothing.

    Returns:
        The users and the items, each as rows of `id` and `features`. Both are stamped with this training run, so that
        a search stops at vectors from two runs.

    Raises:
        SettingsError: If a setting is out of range.
        InputError: If a column is missing, a row is invalid, or the ratings are too few for the rank.

    Example:
        >>> users, items = alsh_spark.factorize(ratings, rank=2)
        >>> items.columns
        ['id', 'features']
    """
    settings = SvdSettings(user_col, item_col, rating_col, rank=rank, seed=seed, on_invalid=on_invalid)
    with gated(Gates.of({"strict": strict, "ignore_warnings": ignore_warnings}), on_invalid) as journal:
        reader = Reader(session_of(ratings), journal)
        previous = None if previous_items is None else reader.vectors(previous_items, Side.of("item", Settings()))
        picked = pick_ratings(journal, reader.ratings(ratings, settings), settings)
        journal.require_sound()
        with factorized(picked, settings, journal, previous) as factors:
            return factors.users, factors.items
