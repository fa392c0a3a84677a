"""The guard: deciding for each user, after its hashed search, whether the tuning sample vouches for the result.

A hash is tuned for a mean, so it can fail a few users badly. Such users give themselves away by *signals*, which are
numbers that the search has at hand anyway, and which rise with the risk. Tuning sets a limit for each signal (see
`tuning.guarding`). A user above any limit is *doubted*. Its search widens in steps, until well past its answers.
The last step is the exact search, which is the only one for tables that cannot widen.

The first columns of the (users, SIGNAL_COUNT) matrix are filled here. A method fills any of the others in `probe`.
"""

import numpy as np

from alsh_spark.core.data.arrays import Array, Matrix
from alsh_spark.core.data.topk import is_item
from alsh_spark.core.search.scoring import Scorer

LOW_SCORE = 0
"""The user's k-th score is low for its length, as it is when the search has missed the user's own niche."""
SHORT_VECTOR = 1
"""The vector is short. In a trained model, that is a user with little data and so with an erratic direction."""
FEW_ELIGIBLE = 2
MANY_ELIGIBLE = 3
"""The user's groups hold fewer, or more, of the items than is usual."""
FAR_FROM_BUCKETS = 4
"""No bucket's centre lies in the user's direction."""
NEAR_THE_LIMIT = 5
"""The items that were found needed most of the search's effort, so others probably needed more."""
UNUSUAL_OFFSET = 6
"""The user lies off its bucket's centre in a direction in which few others do. It may have items of its own there."""
SIGNAL_COUNT = 7

# Lengths are compared in steps of this many to a doubling, so that the rounding of unit vectors says nothing.
_LENGTH_STEPS = 16


def note_signals(scorer: Scorer, rows: Array, eligible_shares: Array) -> None:
    """Fill in the signals that every method has, for users in `rows` whose hashed search has just ended."""
    assert scorer.signals is not None
    lengths = scorer.queries.lengths[rows].astype(np.float64)
    scorer.signals[rows, LOW_SCORE] = -scorer.best.thresholds[rows] / lengths
    scorer.signals[rows, SHORT_VECTOR] = -np.rint(_LENGTH_STEPS * (np.log2(lengths) + scorer.queries.exponents[rows]))
    scorer.signals[rows, FEW_ELIGIBLE] = -eligible_shares[rows]
    scorer.signals[rows, MANY_ELIGIBLE] = eligible_shares[rows]


def mean_need(keys: Matrix, gaps: Matrix, reaches: Matrix) -> Array:
    """Return the signal NEAR_THE_LIMIT: the mean z at which a user's bound `z * reach` covers the gap to each item.

    All arguments are (users, k), or broadcast to that. A user with no item gets -1.
    """
    found = is_item(keys)
    needs = np.where(found, gaps, 0) / np.maximum(reaches, 1e-100, dtype=np.float64)
    return np.where(found.any(axis=1), needs.sum(axis=1) / np.maximum(found.sum(axis=1), 1), -1)
