"""Measuring recall, by comparing the real search with the exact one for the same users."""

import numpy as np

from alsh_spark.core.data.arrays import Array
from alsh_spark.core.tuning.ranked import Ranked

TIE = 1e-6
"""Two float32 scores tie if they are this close, as a share of |q| |x|."""

_Z_95 = 1.96
_MOST_SPARE_FINALISTS = 30


def finalists_for(k: int, quota: int | None) -> int:
    """Return the length of the exact search's lists. Under a quota, longer ones may take a scan of everything."""
    return k if quota else k + min(3 * k + 4, _MOST_SPARE_FINALISTS)


def user_recalls(
    lists: Ranked, answers: Ranked, tolerances: Array, least_scores: Array | None, quota: int | None
) -> Array:
    """Return each user's recall. It is NaN for a user who has no true answer.

    Args:
        lists: what the real search found.
        answers: the true top k.
        tolerances: (users,) how near two scores must be to tie.
        least_scores: (users,) the rule `min_score`. An item that reaches it only by rounding is no answer.
        quota: the most items of one category.
    """
    found, found_categories = lists.scores + tolerances[:, None], lists.categories
    true, true_categories = answers.scores, answers.categories
    if least_scores is not None:
        true = np.where(true - tolerances[:, None] >= least_scores[:, None], true, -np.inf)
    wanted = np.isfinite(true).sum(axis=1)
    last = true[np.arange(len(true)), np.maximum(wanted - 1, 0)]
    is_hit = np.isfinite(found) & (found >= last[:, None])
    # A stand-in for a missed item of a full category may still score above the list's last.
    for user in range(len(true) if quota else 0):
        categories, scores = (values[user, : wanted[user]][::-1] for values in (true_categories, true))
        for category, place, count in zip(*np.unique(categories, return_index=True, return_counts=True), strict=True):
            if count == quota:
                is_hit[user] &= (found_categories[user] != category) | (found[user] >= scores[place])
    return np.where(wanted > 0, np.minimum(is_hit.sum(axis=1), wanted) / np.maximum(wanted, 1), np.nan)


def interval(recalls: Array) -> tuple[float, float]:
    """Return a 95% interval for the mean of users' recalls.

    It is Wilson's interval for a proportion, at the number of trials that would give the variance that the users show.
    """
    mean = float(recalls.mean())
    variance = float(recalls.var())
    size = len(recalls) * mean * (1 - mean) / variance if variance > 1e-12 else len(recalls)
    centre = mean + _Z_95**2 / (2 * size)
    half = _Z_95 * np.sqrt(mean * (1 - mean) / size + (_Z_95 / (2 * size)) ** 2)
    scale = 1 + _Z_95**2 / size
    return max(0.0, min(mean, (centre - half) / scale)), min(1.0, max(mean, (centre + half) / scale))
