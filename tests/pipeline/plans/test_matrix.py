"""Every method under every plan on every back end with every rule, alone and together, against brute force.

No Spark is needed. `shaping/test_shaping.py` does the same for the rules that shape lists in rounds of Spark jobs.
"""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pytest

from alsh_spark.config.settings import Settings
from alsh_spark.core import kernel
from alsh_spark.core.data.filters import Filter
from alsh_spark.core.data.terms import AVOIDS, Term, item_column, user_column
from alsh_spark.core.search.node import VectorSpace
from alsh_spark.pipeline import rules as rule_columns
from alsh_spark.pipeline import transform
from tests import without_spark
from tests.core.harness import only_layout
from tests.reference import assert_promises, best_lists, factors, under_quota, vector_table

pytestmark = pytest.mark.usefixtures("eager_hashing")

USERS, ITEMS, K, TARGET = 360, 1600, 5, 0.9
RULES = (
    *("seen", "groups", "quota", "min_score", "biases", "blocked", "copies", "euclidean", "cosine"),
    *("range", "narrow range", "other value", "avoided tags", "max_score", "weights", "candidates"),
)
METHODS = ["user lists", "norm order", "item cells", "exact", "l2", "sign"]
PLANS = {"broadcast": 1, "sharded": 3, "by length": 3, "by direction": 4}


def lists_in(matrix):
    return pa.array([np.flatnonzero(row) for row in matrix], pa.list_(pa.int64()))


def case(rules, unit_items, seed):
    """The users, the items, their space and settings, and the true scores with -inf for each pair that is barred."""
    rng = np.random.default_rng(seed)
    # Under these rules many users have no answer or are searched exactly, and tuning needs enough others.
    count = 2 * USERS if "min_score" in rules or {"groups", "narrow range"} <= set(rules) else USERS
    users, items = factors(count, ITEMS, dimensions=8, seed=seed, unit_items=unit_items)
    own, theirs, space, values = {}, {}, {}, {}
    if "copies" in rules:
        items[rng.permutation(ITEMS)[:500]] = items[0]
    q, x = users.astype(float), items.astype(float)
    if "cosine" in rules:
        q, x = (side / np.linalg.norm(side, axis=1, keepdims=True) for side in (q, x))
        space["cosine"] = True
    if "weights" in rules:
        theirs["weight"], space["has_weights"] = rng.uniform(0.8, 1.25, ITEMS), True
        x = x * theirs["weight"][:, None]
    scores = q @ x.T
    if "euclidean" in rules and not {"cosine", "biases", "weights"} & set(rules):
        scores = -np.linalg.norm(q[:, None] - x, axis=2)
        space |= {"centre": (0.0,) * 8, "distance_unit": 1.0}
    if "biases" in rules:
        own["bias"], theirs["bias"] = rng.random(count), 0.1 * rng.random(ITEMS)
        scores += own["bias"][:, None] + theirs["bias"] + 3
        space |= {"has_item_bias": True, "global_mean": 3.0}
    allowed = np.ones(scores.shape, bool)
    if "min_score" in rules:
        values["min_score"] = float(np.median(np.sort(scores)[:, -K])) + 1e-3
        own["min_score"] = np.full(count, values["min_score"])
        allowed &= scores >= values["min_score"]
    if "max_score" in rules:
        # In the widest gap near some users' best scores, so that rounding decides nothing.
        near = np.unique(scores[scores >= np.quantile(scores.max(axis=1), 0.7)])[:200]
        highest = np.float32(near[np.diff(near).argmax() :][:2].mean())
        own["max_score"], allowed = np.full(count, float(highest)), allowed & (scores <= highest)
    terms = []

    def add_term(operators, of_items, of_users, passes):
        theirs[item_column(len(terms))] = of_items
        own.update({user_column(len(terms), place): values for place, values in enumerate(of_users)})
        terms.append(Term("a term", operators, ("user",) * len(operators), ""))
        np.logical_and(allowed, passes, out=allowed)

    prices = rng.integers(1000, size=ITEMS)
    for rule, widths in (("range", 700), ("narrow range", np.where(rng.random(count) < 0.3, 8, 2000))):
        if rule in rules:
            lows = rng.integers(-100, 200, count)
            passes = (lows[:, None] <= prices) & (prices < (lows + widths)[:, None])
            add_term((">=", "<"), prices, (lows, lows + widths), passes)
    if "other value" in rules:
        sellers, selves = rng.integers(6, size=ITEMS), rng.integers(8, size=count)
        passes = (sellers != selves[:, None]) & (sellers != 0)
        add_term(("<>",), pa.array(sellers.astype(str), mask=sellers == 0), (selves.astype(str),), passes)
    if "avoided tags" in rules:
        tags, avoided = (rng.random((size, 100)) < 0.03 for size in (ITEMS, count))
        add_term((AVOIDS,), lists_in(tags), (lists_in(avoided),), ~(avoided @ tags.T))
    space["terms"] = terms
    if "seen" in rules:
        seen = (-scores).argsort().argsort() < rng.integers(12, size=(count, 1))
        own["seen"], allowed = lists_in(seen), allowed & ~seen
    if "groups" in rules:
        user_groups, item_groups = (rng.random((count, 3)) < [0.7, 0.4, 0.02] for count in (count, ITEMS))
        own["groups"], theirs["groups"] = (lists_in(m).cast(pa.list_(pa.string())) for m in (user_groups, item_groups))
        allowed &= user_groups @ item_groups.T
        space["has_groups"] = True
    if "candidates" in rules:
        candidates = rng.random(scores.shape) < 0.05
        own["candidates"], allowed = lists_in(candidates), allowed & candidates
    if "blocked" in rules:
        own["blocked"] = rng.random(count) < 0.1
        allowed &= ~own["blocked"][:, None]
    scores = np.where(allowed, scores, -np.inf)
    if "quota" in rules:
        theirs["category"] = np.arange(ITEMS) % 4
        space["quota"], values = 2, values | {"quota": 2, "quota_col": "c"}
    return vector_table(users, **own), vector_table(items, **theirs), VectorSpace(8, **space), values, scores


def check(method, plan, rules, seed, back_end=None):
    users, items, space, values, scores = case(rules, plan != "by length", seed)
    is_layout = " " in method
    settings = Settings(K, method="learned" if is_layout else method, recall=TARGET, **values)
    with only_layout(method if is_layout else None), pytest.MonkeyPatch.context() as patch:
        patch.setenv("ALSH_SPARK_KERNEL", back_end or kernel.back_ends()[seed % len(kernel.back_ends())])
        outcome = without_spark.run(users, items, space, settings, "routed" if "by" in plan else plan, PLANS[plan])

    if "quota" in rules:
        ruled = under_quota(scores, np.arange(ITEMS) % 4, 2)
        assert all(np.bincount([item % 4 for item, _ in pairs], minlength=1).max() <= 2 for pairs in outcome.lists)
    else:
        ruled = scores
    # Copies on two nodes may differ in the last bit, which decides the one that a quota takes. Scores judge that below.
    has_one_answer = method == "exact" and not {"quota", "copies"} <= set(rules)
    if has_one_answer or not {"quota", "min_score"} & set(rules):
        assert_promises(outcome.lists, ruled, K)
    recalls = []
    for pairs, row, best in zip(outcome.lists, scores, best_lists(ruled, K), strict=True):
        found = row[[item for item, _ in pairs]]
        assert np.allclose([score for _, score in pairs], found, atol=1e-4)
        assert len(dict(pairs)) == len(pairs) and (len(pairs) == len(best) or "min_score" in rules)
        recalls += [(found >= best[-1][1] - 1e-5).sum() / len(best)] if best else []
    assert np.mean(recalls) >= (1 if method == "exact" else TARGET - 0.02)
    if method != "exact" and "candidates" not in rules:
        assert outcome.rehearsal.could_miss.mean() > 0.25
    # The audit rehearses the very search that the job runs.
    rehearsed = np.array(outcome.rehearsal.found.padded(K).ids.to_pylist()).reshape(-1, K)
    is_same = [set(dict(pairs)) <= set(ids) for pairs, ids in zip(outcome.lists, rehearsed, strict=True)]
    assert np.mean(is_same) > (0.6 if "copies" in rules else 0.99)


@pytest.mark.parametrize("plan", PLANS)
@pytest.mark.parametrize("rule", RULES)
def test_each_rule_alone(plan, rule):
    turn = RULES.index(rule) + list(PLANS).index(plan)
    for method in ("exact", [method for method in METHODS if method != "exact"][turn % 5]):
        check(method, plan, [rule], turn)


@pytest.mark.thorough
@pytest.mark.parametrize("back_end", kernel.back_ends())
@pytest.mark.parametrize("rule", RULES)
def test_each_rule_on_each_back_end(rule, back_end):
    for method in ("item cells", "user lists"):
        check(method, "broadcast", [rule], 7, back_end)


@pytest.mark.parametrize("back_end", kernel.back_ends())
@pytest.mark.parametrize(("method", "plan"), [("item cells", "by direction"), ("norm order", "broadcast")])
def test_a_filter_that_the_kernel_does_not_know_holds_on_every_back_end(method, plan, back_end, monkeypatch):
    """This follows the recipe in CONTRIBUTING.md."""

    @dataclass(frozen=True)
    class OddSum(Filter):
        user_ids: np.ndarray
        item_ids: np.ndarray

        def allows(self, rows, items, scores):
            return (self.user_ids[rows] + self.item_ids[items]) % 2 == 1

    def with_filters(users, rows, node, offsets):
        users = rule_columns.with_filters(users, rows, node, offsets)
        return replace(users, filters=(*users.filters, OddSum("odd sum", rows["id"].to_numpy(), node.ids.to_numpy())))

    monkeypatch.setattr(transform, "with_filters", with_filters)
    monkeypatch.setenv("ALSH_SPARK_KERNEL", back_end)
    users, items, space, _, scores = case([], True, 0)
    with only_layout(method):
        outcome = without_spark.run(
            users, items, space, Settings(K, recall=TARGET), "routed" if "by" in plan else plan, PLANS[plan]
        )
    is_odd = (np.arange(USERS)[:, None] + np.arange(ITEMS)) % 2 == 1
    assert assert_promises(outcome.lists, np.where(is_odd, scores, -np.inf), K).mean() >= TARGET - 0.02


@pytest.mark.parametrize("plan", PLANS)
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("draw", [0, *(pytest.param(draw, marks=pytest.mark.thorough) for draw in (1, 2))])
def test_rules_together(method, plan, draw):
    seed = 100 * draw + 10 * METHODS.index(method) + list(PLANS).index(plan)
    check(
        method,
        plan,
        [rule for rule in RULES[:-1] if np.random.default_rng([seed, *map(ord, rule)]).random() < 0.35],
        seed,
    )
