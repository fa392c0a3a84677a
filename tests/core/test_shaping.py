"""The greedy loop and diversity, against plain Python."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from alsh_spark.core.data.arrays import Ragged, offsets_of, unit_rows
from alsh_spark.core.shaping import greedy
from alsh_spark.core.shaping.diversity import diversified
from tests.reference import varied


@settings(max_examples=100)
@given(seed=st.integers(0, 10**6), pairs=st.integers(0, 300), at_once=st.sampled_from([1, 7, 1000]))
def test_pairs_are_taken_as_a_plain_loop_takes_them(seed, pairs, at_once):
    rng = np.random.default_rng(seed)
    counters = [rng.choice(20, rng.integers(1, 4), replace=False) for _ in range(pairs)]
    room = rng.integers(0, 12, 20)
    left, expected = room.copy(), []
    for pair, own in enumerate(counters):
        if left[own].all():
            left[own] -= 1
            expected.append(pair)
    ragged = Ragged(offsets_of(np.array(list(map(len, counters)))), np.concatenate([np.zeros(0, int), *counters]))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(greedy, "_PAIRS_AT_ONCE", at_once)
        assert greedy.take_greedily(ragged, room).tolist() == expected
    assert (room == left).all()


@settings(max_examples=60)
@given(
    seed=st.integers(0, 10**6),
    k=st.integers(1, 8),
    diversity=st.sampled_from([0.1, 0.5, 1]),
    scale=st.sampled_from([1, 2.0**-30, 2.0**20]),
)
def test_diversity_is_maximal_marginal_relevance_at_any_scale(seed, k, diversity, scale):
    rng = np.random.default_rng(seed)
    items, scores = rng.standard_normal((40, 6)).astype(np.float32), rng.standard_normal((9, 40)).astype(np.float32)
    pools = [np.argsort(-row)[: rng.integers(20)] for row in scores]
    ragged = Ragged(offsets_of(np.array(list(map(len, pools)))), np.concatenate(pools))
    listed = np.concatenate([row[pool] for row, pool in zip(scores, pools, strict=True)])
    places = diversified(ragged, listed * scale, lambda numbers: unit_rows(items[numbers]), k, diversity)
    for user, pool in enumerate(pools):
        assert ragged.values[places[user]].tolist() == varied(pool.tolist(), scores[user], items, k, diversity)
