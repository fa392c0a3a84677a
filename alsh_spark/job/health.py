"""Warnings about inputs that are valid row by row, but that no sound model or table would give."""

import numpy as np

from alsh_spark.core.data.arrays import Matrix
from alsh_spark.core.search.node import VectorSpace
from alsh_spark.core.shaping.shape import Shape
from alsh_spark.inputs.checks.users import CheckedUsers
from alsh_spark.job.audit import Audit
from alsh_spark.log import warn
from alsh_spark.pipeline.transform import user_vectors
from alsh_spark.publishing.verify import Written

# Fewer vectors than this may be alike by chance.
_FEWEST_VECTORS = 5
_POOR_RECALL = 0.75
_MOST = 0.5
_NEARLY_ALL = 0.9
# Vectors are alike if they differ by less than this share of the typical one's length.
_ALIKE = 1e-4


def warn_of_odd_inputs(users: CheckedUsers, audit: Audit, space: VectorSpace, expects_empty_lists: bool) -> None:
    """Warn of no users, of vectors that are zero or alike, and of lists that will mostly be empty.

    The audit's sample shows all of these, so nothing is read again. `expects_empty_lists` says that the job has a
    `min_score`, under which most users may rightly get nothing.
    """
    if not users.count:
        warn("empty-input", f"{space.users_name}: there are no rows, so there are no lists.")
        return
    if not space.is_self_join:
        sampled = user_vectors(audit.rows[: audit.random_users], space)
        _warn_of_flat_vectors(sampled[:, : space.dimensions], space.users_name)
    # These end with the items' biases, so items that share a vector may still differ.
    _warn_of_flat_vectors(audit.some_items, space.items_name)
    empty_share = float(np.isnan(audit.recalls[: audit.random_users]).mean()) if audit.random_users else 0
    if empty_share > _MOST and not expects_empty_lists:
        warn(
            "empty-lists",
            f"the rules leave {empty_share:.0%} of the sampled {space.users_name} with an empty list. "
            "The report's section `matches` shows what each rule matched.",
        )


def warn_of_a_tight_cap(shape: Shape, items: int, users: int) -> None:
    """Warn if the items have too little room to fill the lists, whatever the scores are."""
    places = users * min(shape.length, items)
    if shape.cap is not None and shape.cap * items < places:
        warn(
            "tight-cap",
            f"max_users_per_item: {items:,} items in {shape.cap:,} lists each cannot fill the {places:,} places of all "
            f"lists, so some will be short. That would take a cap of {-(-places // items):,}.",
        )


def warn_of_rounding(audit: Audit) -> None:
    """Warn if even the exact search lost many answers, which only float32's rounding can make it do."""
    if audit.is_exact and (audit.broken_promise or (audit.recalls < _POOR_RECALL).any()):
        worst = np.nanmin(audit.recalls)
        warn(
            "rounding",
            f"float32 cannot tell some users' best items apart, and the worst recall is {worst:.2f}. "
            "Take out what all scores have in common, such as a large mean or bias.",
        )


def warn_of_empty_result(written: Written, users: int) -> None:
    """Warn of a result that has users, and no recommendation at all."""
    if users and not written.recommendations:
        warn("empty-lists", "every list is empty.")


def _warn_of_flat_vectors(vectors: Matrix, name: str) -> None:
    if not len(vectors):
        return
    zero_share = float((~vectors.any(axis=1)).mean())
    if zero_share > _NEARLY_ALL:
        warn(
            "collapsed-vectors",
            f"{name}: {zero_share:.0%} of the sampled vectors are all zeros, so the ids alone order the lists.",
        )
    elif len(vectors) >= _FEWEST_VECTORS:
        typical = np.median(vectors.astype(np.float64), axis=0)
        is_alike = np.linalg.norm(vectors - typical, axis=1) <= _ALIKE * np.linalg.norm(typical)
        if is_alike.mean() > _NEARLY_ALL:
            warn(
                "collapsed-vectors",
                f"{name}: {is_alike.mean():.0%} of the sampled vectors are the same. Has the model collapsed?",
            )
