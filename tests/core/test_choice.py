"""What tuning chooses, from what the options find and cost."""

from dataclasses import replace

import numpy as np
import pytest

from alsh_spark.core.methods.trial import Option
from alsh_spark.core.search.costs import Costs
from alsh_spark.core.tuning import choice
from alsh_spark.core.tuning.choice import Judge, choose
from alsh_spark.core.tuning.survey import Survey

pytestmark = pytest.mark.usefixtures("eager_hashing")

JUDGE = Judge(np.ones((2000, 10), bool), np.full(2000, 10), np.zeros(2000), np.zeros(2000))


def option(needed=0, costs=(1000, 2000, 9000)):
    return Option(np.arange(3.0), np.broadcast_to(needed, (2000, 10)), np.array(costs, float), None, ends_exact=True)


@pytest.mark.parametrize(("users", "is_exact"), [(50_000, True), (10**8, False)])
def test_the_exact_search_is_taken_where_it_adds_little_to_the_whole_job(monkeypatch, users, is_exact):
    monkeypatch.setattr(choice, "_EXACT_SHARE", 0.1)
    assert choose({"only": option()}, JUDGE, 0.99, Costs(64, 1), users, 30_000).is_exact == is_exact


def test_a_few_users_who_would_fall_far_short_raise_the_effort_though_the_mean_is_met():
    needed = np.zeros((2000, 10), int)
    needed[:20, :4] = 1
    assert choose({"only": option(needed)}, JUDGE, 0.99, Costs(64, 1), 10**8, 1).effort == 1
    assert choose({"only": option(needed * (np.arange(10) < 2))}, JUDGE, 0.99, Costs(64, 1), 10**8, 1).effort == 0


def test_nodes_are_tuned_on_the_options_that_all_offer_and_one_with_no_visitor_has_no_say():
    at_risk = JUDGE.at_risk
    both, one = Survey(at_risk, {"a": option(), "b": option()}), Survey(at_risk, {"a": option(1)})
    merged = Survey(at_risk, {}, is_tried=False).merged(both).merged(one).merged(Survey(at_risk, {}, is_tried=False))
    assert list(merged.options) == ["a"]
    assert (merged.options["a"].needed.min(), merged.options["a"].costs[0]) == (1, 2000)


def test_effort_rises_until_the_guard_would_doubt_few():
    # The mean is reached at step 0, but a twentieth of the users, who have the lowest scores, then miss a tenth.
    needed = np.zeros((2000, 10), np.int16)
    needed[:100, 0] = 1
    option = Option(np.array([0.5, 0.6, np.inf]), needed, np.array([1e4, 1.1e4, 1e6]), None, True)
    judge = replace(JUDGE, low_scores=-np.arange(2000.0))
    assert judge.least_step(needed, 3, 0.99, True)[0] == 0
    assert choose({"cells": option}, judge, 0.99, Costs(64, 1000), 10**6, 10**5).effort == 0.6
