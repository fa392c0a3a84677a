"""The recall that a job reports is true, and holds for rare users under every plan and from a saved index."""

from dataclasses import replace

import numpy as np
import pytest

import alsh_spark
from alsh_spark import RecallError
from alsh_spark.building import tune
from alsh_spark.core.tuning import tuner
from tests.core.harness import only_layout
from tests.reference import (
    assert_hashed,
    assert_promises,
    factors,
    ids_of,
    lists_of,
    true_scores,
    vector_table,
    write_table,
)
from tests.segments import niches, other_market, unit

PLANS = [{}, {"plan": "sharded", "nodes": 2}, {"plan": "routed", "nodes": 3}]

pytestmark = [pytest.mark.newest, pytest.mark.usefixtures("eager_hashing")]


@pytest.fixture
def frame(spark, tmp_path):
    def frame(vectors, **columns):
        folder = tmp_path / f"input-{len(list(tmp_path.iterdir()))}"
        return spark.read.parquet(write_table(vector_table(vectors, **columns), folder))

    return frame


def recall_of(lists, rows, scores):
    found = lists_of(lists.where(lists.user_id.isin(rows.tolist())))
    return assert_promises([found[row] for row in rows], scores, 10).mean()


@pytest.mark.thorough
@pytest.mark.parametrize("plan", PLANS, ids=str)
def test_a_niche_keeps_its_recall_under_every_plan(frame, plan):
    users, items, rows = niches(np.random.default_rng(0), 10_000, 20_000, 30)
    lists = alsh_spark.recommend(frame(users), frame(items), **plan)
    assert recall_of(lists, rows, true_scores(users[rows], items)) >= 0.95
    recall = alsh_spark.report_of(lists)["recall"]
    assert_hashed(alsh_spark.report_of(lists))
    assert recall["against"] == "exact search"
    assert recall["worst_segment"].keys() >= {"name", "users", "mean", "interval_95"}


@pytest.mark.thorough
def test_a_new_segment_that_asks_a_saved_index_keeps_its_recall(frame, tmp_path):
    users, items, rows = other_market(np.random.default_rng(0), 6000, 20_000, 60)
    alsh_spark.build_index(frame(items), frame(np.delete(users, rows, axis=0))).save(tmp_path / "index")
    index = alsh_spark.load_index(tmp_path / "index")
    assert recall_of(index.recommend(frame(users)), rows, true_scores(users[rows], items)) >= 0.95
    assert not index.report["recall"]["is_exact"]
    assert "tune again for these users" not in index.report["seconds"]


def test_the_few_users_of_the_one_large_group_keep_their_recall(frame):
    rng = np.random.default_rng(0)
    users, items = (unit(rng.standard_normal((6000, 16))) for _ in range(2))
    own, theirs = (np.where(rng.random(6000) < share, 0, rng.integers(1, 40, 6000)) for share in (0.005, 0.3))
    frames, rows = (frame(users, region=own), frame(items, region=theirs)), np.flatnonzero(own == 0)
    scores = true_scores(users[rows], items, theirs == 0)
    assert recall_of(alsh_spark.recommend(*frames, group_col="region"), rows, scores) >= 0.95

    weak = alsh_spark.recommend(*frames, group_col="region", method="l2", hashes=6, tables=1)
    recall = alsh_spark.report_of(weak)["recall"]
    assert (recall["worst_segment"]["name"], recall["worst_segment"]["users"]) == ("group 0", len(rows))
    assert recall["worst_segment"]["mean"] == pytest.approx(recall_of(weak, rows, scores), abs=1e-3)


@pytest.mark.thorough
def test_near_copies_under_min_score_are_found_or_truly_reported(frame, tmp_path):
    rng = np.random.default_rng(0)
    items, users = (unit(rng.standard_normal((6000, 32))) for _ in range(2))
    users[:60] = unit(items[:60] + 0.3 * users[:60])
    users, items = frame(users), frame(items)

    def share_found(lists):
        found = ids_of(lists.where("user_id < 60"))
        return np.mean([found[user] == [user] for user in range(60)])

    assert share_found(alsh_spark.build_index(items, users).recommend(users, min_score=0.9)) >= 0.95
    weak = {"method": "sign", "hashes": 8, "tables": 1, "min_score": 0.9}
    lists = alsh_spark.recommend(users, items, **weak)
    recall = alsh_spark.report_of(lists)["recall"]
    # A user whose bucket is empty is searched exactly. Such users find their copy, and do not count in the mean.
    missed = (1 - recall["mean"]) * recall["users_in_the_mean"]
    assert missed == pytest.approx((1 - share_found(lists)) * 60, abs=0.01)
    with pytest.raises(RecallError, match="below --min-recall"):
        alsh_spark.publish(users, items, output=tmp_path / "out", min_recall=0.97, **weak)


def test_min_recall_never_passes_on_an_unmeasured_figure(frame, tmp_path):
    users, items = factors(20_000, 300, dimensions=4)
    options = {"method": "l2", "tables": 8, "hashes": 1, "min_score": 1e6}
    with pytest.raises(RecallError, match="could not be measured"):
        alsh_spark.publish(frame(users), frame(items), output=tmp_path / "out", min_recall=0.5, **options)


def test_a_call_with_few_users_is_searched_exactly(world, monkeypatch, eager_hashing):
    index = alsh_spark.build_index(world.items, world.users, recall=0.5, method="l2")
    assert not index.report["recall"]["is_exact"]
    monkeypatch.setattr(tune, "FEW_USERS", eager_hashing)
    for lists in (index.recommend(world.users), alsh_spark.recommend(world.users, world.items, recall=0.5)):
        assert assert_promises(list(lists_of(lists).values()), world.all_scores, 10).min() == 1
        assert alsh_spark.report_of(lists)["recall"]["is_exact"]


@pytest.mark.parametrize("careless_steps", [1, 3])
def test_where_the_audit_finds_a_shortfall_the_effort_is_raised_and_exact_search_comes_last(
    world, monkeypatch, careless_steps
):
    targets, audited = [], []
    real_choose, real_audit = tuner.choose, tune.audit

    def choose(options, judge, target, *others):
        targets.append(target)
        chosen = real_choose(options, judge, target, *others)
        return replace(chosen, effort=1) if len(targets) <= careless_steps else chosen

    def audit(*arguments, **keywords):
        measured = real_audit(*arguments, **keywords)
        audited.append(set(measured.rows["id"][: measured.random_users].to_pylist()))
        return measured

    monkeypatch.setattr(tuner, "choose", choose)
    monkeypatch.setattr(tuner, "guarded", lambda nodes, *_: nodes)
    monkeypatch.setattr(tune, "audit", audit)
    lists = alsh_spark.recommend(world.users, world.items, method="l2", hashes=4, recall=0.9)
    recalls = assert_promises(list(lists_of(lists).values()), world.all_scores, 10)
    assert targets == pytest.approx([0.9, 1 - 0.1 / 3, 0.99][: careless_steps + 1])
    assert audited[0].isdisjoint(audited[1])
    assert alsh_spark.report_of(lists)["recall"]["is_exact"] == (recalls.min() == 1) == (careless_steps == 3)
    assert recalls.mean() >= 0.9


@pytest.mark.thorough
@pytest.mark.parametrize("plan", PLANS, ids=str)
def test_a_denied_item_and_a_smaller_k_need_no_rebuild(world, plan):
    index = alsh_spark.build_index(world.items, world.users, **plan)
    lists = lists_of(index.recommend(world.users, k=4, deny=[100]))
    scores = np.where(np.arange(1500) == 100, -np.inf, world.all_scores)
    assert assert_promises(list(lists.values()), scores, 4).mean() >= 0.99
    assert_hashed(index.report)
    assert "tune again for these users" not in index.report["seconds"]
    assert (index.report["input"]["catalogue"], index.report["settings"]["k"]) == (1499, 4)


@pytest.mark.thorough
def test_duplicates_survive_saving(frame, tmp_path):
    users, items = factors(400, 1500)
    items[::3] = items[0] * 4
    alsh_spark.build_index(frame(items), frame(users)).save(tmp_path / "index")
    lists = lists_of(alsh_spark.load_index(tmp_path / "index").recommend(frame(users)))
    assert assert_promises(list(lists.values()), true_scores(users, items), 10).mean() >= 0.99


def test_only_the_frame_that_was_returned_has_a_report(tiny):
    with pytest.raises(alsh_spark.InputError, match="not one derived from it"):
        alsh_spark.report_of(alsh_spark.recommend(tiny.users, tiny.items).limit(1))


@pytest.mark.thorough
@pytest.mark.parametrize("plan", [PLANS[0], PLANS[2]], ids=str)
def test_cells_skip_most_items_under_a_min_score_that_few_users_reach(frame, plan):
    users, items = factors(5000, 20_000, dimensions=48, unit_items=True)
    users = unit(users)
    users[:12] = unit(items[:12] + 0.1 * users[:12])
    with only_layout("item cells"):
        lists = alsh_spark.recommend(frame(users), frame(items), min_score=0.98, **plan)
    assert {user: own for user, own in ids_of(lists).items() if own} == {user: [user] for user in range(12)}
    report = alsh_spark.report_of(lists)
    assert report["recall"]["is_before_min_score"] and report["share_of_pairs_scored"] < 0.2
