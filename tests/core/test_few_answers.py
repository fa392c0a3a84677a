"""Tuning where a few users of the sample decide much, as they do under a `min_score` that few pairs reach."""

import numpy as np

from alsh_spark.config.settings import Settings
from alsh_spark.core.methods.cells.probes import Balls, Ranker
from alsh_spark.core.methods.cells.sweep import Located, sweeps
from alsh_spark.core.methods.cells.transforms import IDENTITY
from alsh_spark.core.search.node import VectorSpace
from tests import without_spark
from tests.reference import assert_promises, true_scores, vector_table
from tests.segments import unit


def test_cells_are_ranked_deep_enough_for_the_users_who_have_only_one_answer():
    rng = np.random.default_rng(0)
    means, vectors = (unit(rng.normal(size=(count, 16))).astype(np.float32) for count in (500, 400))
    radii = np.full(len(means), 0.5, np.float32)
    balls = Balls(means, radii, radii, np.full(len(means), 100))
    ranker = Ranker(balls, (IDENTITY, IDENTITY))
    order = ranker.rank(vectors, len(means)).cells
    cells = np.full((400, 20, 1), -1)
    cells[:200, :, 0], cells[200:, 0, 0] = order[:200, :1], order[200:, 0]
    # These are a fiftieth of the users, but have only a five-hundredth of the answers.
    cells[-8:, 0, 0] = order[-8:, 100]
    users = Located(vectors, cells, np.zeros(400, int), np.zeros(400, np.float32))
    assert all(sweep.depth > 100 for sweep in sweeps(balls, np.array([0, 500]), ranker, users, 0.99))


def test_routed_users_whom_a_wider_step_serves_are_not_searched_exactly():
    rng = np.random.default_rng(1)
    topics = rng.normal(size=(300, 64))

    def drawn(count, spread):
        return unit(topics[rng.integers(300, size=count)] + spread * rng.normal(size=(count, 64))).astype(np.float32)

    is_far = rng.random(3000) < 0.06
    users, items = drawn(3000, np.where(is_far, 2.24, 0.56)[:, None]), drawn(60_000, 0.5)
    found = without_spark.run(vector_table(users), vector_table(items), VectorSpace(64), Settings(), "routed", 4)
    _, is_exact, is_wide = found.rehearsal.onward
    assert is_exact.mean() < 0.005 and is_wide.mean() > 0.015
    lists = [found.lists[row] for row in np.flatnonzero(is_far)]
    assert assert_promises(lists, true_scores(users[is_far], items), 10).mean() >= 0.94
