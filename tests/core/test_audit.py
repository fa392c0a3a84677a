"""Recall and its interval."""

import numpy as np
import pyarrow as pa
import pytest

from alsh_spark.core.tuning.audit import interval, user_recalls
from alsh_spark.core.tuning.ranked import Ranked

pytestmark = pytest.mark.usefixtures("eager_hashing")


def ranked(scores, categories=(0, 0)):
    """One user's list, in which each item's id is its score."""
    scores = np.array([scores], float)
    return Ranked(scores, np.ones((1, 2)), np.array([categories]), pa.array(scores[0], mask=np.isinf(scores[0])))


def recall(found, true, quota=None):
    return user_recalls(found, true, np.zeros(1), None, quota)[0]


def test_interval_covers_the_mean_about_95_times_in_100():
    rng = np.random.default_rng(0)
    ends = [interval(rng.binomial(10, rng.beta(9.5, 0.5, 300)) / 10) for _ in range(400)]
    assert 0.92 <= np.mean([low <= 0.95 <= high for low, high in ends]) <= 0.98


def test_a_sample_with_no_miss_does_not_claim_certainty():
    assert interval(np.ones(100)) == pytest.approx((0.963, 1), abs=1e-3)


def test_recall_is_taken_over_the_merged_nodes_and_an_item_counts_once():
    found = Ranked.merged([ranked([9, 1]), ranked([9, 7]), ranked([2, -np.inf])], 2, None)
    assert found.ids.to_pylist() == [9, 7]
    assert recall(found, ranked([9, 8])) == 0.5


def test_stand_in_from_a_full_category_is_a_miss_though_it_beats_the_last():
    assert recall(ranked([8, 3], [1, 2]), ranked([9, 3], [1, 2]), quota=1) == 0.5


def test_a_user_with_no_true_answer_has_no_recall():
    assert np.isnan(recall(ranked([-np.inf] * 2), ranked([-np.inf] * 2)))
