"""Whether tonight is unlike the earlier nights, on made-up histories."""

from datetime import datetime, timedelta, timezone

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from alsh_spark.history.nights import KEPT_NIGHTS, Night, nights_in, packed, unpacked
from alsh_spark.history.unusual import history_lines, history_section, unusual_things
from alsh_spark.publishing.tables.properties import history_properties, nights_in_properties


def nights(values=(), name="users", prints=(), days=None, step=timedelta(days=1)):
    count = max(len(values), len(prints))
    start = datetime(2030, 1, 7, 3, tzinfo=timezone.utc)
    return [
        Night(
            (start + day * step).isoformat(),
            {name: values[place]} if len(values) else {},
            {"users": str(place), "items": prints[place]} if prints else {},
        )
        for place, day in enumerate(days or range(count))
    ]


def found(history):
    return [one.name for one in unusual_things(history[:-1], history[-1])]


schedules = pytest.mark.parametrize("step", [timedelta(days=1), timedelta(seconds=5)], ids=["nightly", "replayed"])


@given(st.floats(0, 0.1), st.floats(0, 0.01), st.integers(5, 30), st.integers(0, 99))
def test_steady_growth_is_usual_and_losing_half_is_not(growth, noise, count, seed):
    wobble = np.random.default_rng(seed).uniform(-noise, noise, count)
    values = list(50_000 * np.exp(growth * np.arange(count) + wobble))
    assert found(nights(values)) == []
    assert found(nights([*values[:-1], values[-1] / 2])) == ["unusual-count"]


@schedules
def test_a_weekend_is_usual_only_at_the_weekend(step):
    values = [(60_000 if day % 7 > 4 else 100_000) * 1.002**day for day in range(29)]
    assert [day for day in range(7, 29) if found(nights(values[: day + 1], step=step))] == []
    assert found(nights([*values[:23], 0.6 * values[23]], step=step)) == ["unusual-count"]


def test_nights_with_no_run_leave_room_for_their_growth():
    days = [*range(10), 16]
    values = [10_000 * 1.05**day for day in days]
    assert (found(nights(values, days=days)), found(nights(values))) == ([], ["unusual-count"])


def test_each_model_is_held_to_its_own_share_of_new_items():
    assert found(nights([0.09, 0.13, 0.11, 0.39], "share_new")) == ["unusual-lists"]
    assert found(nights([0.91, 0.93, 0.92, 0.94], "share_new")) == []


def test_one_odd_night_neither_blunts_the_test_nor_makes_the_next_one_odd():
    values = [100_000] * 12 + [50_000]
    assert found(nights([*values, 100_000])) == []
    assert found(nights([*values, *[100_000] * 9, 80_000])) == ["unusual-count"]


@schedules
@pytest.mark.parametrize(
    ("prints", "is_unusual"),
    [
        ("abcdd", True),
        ("abcda", True),
        ("aaaaa", False),
        ("aaaab", False),
        ("aaaabbba", True),
        ("abcdeeefghijj", False),
        ("abcdeeefgg", True),
    ],
)
def test_an_input_may_repeat_only_as_it_has_before(prints, is_unusual, step):
    assert found(nights(prints=prints, step=step)) == ["repeated-input"] * is_unusual


def test_on_the_second_night_only_a_whole_repeat_is_unusual():
    first, second = nights(prints="aa")
    assert (found([first, second]), found([first, first])) == ([], ["repeated-input"] * 2)


def test_a_rule_that_is_gone_is_unusual_and_can_be_waived():
    first, second = nights(prints="ab")
    del second.fingerprints["items"]
    assert found([first, second]) == ["unusual-matches"]
    section = history_section([first] * 40, second, unusual_things([first] * 40, second), ["unusual-matches"])
    assert (section["unusual"], len(section["nights"])) == ([], KEPT_NIGHTS)
    assert history_lines(section) == ["nothing is unusual beside the last 40 runs, apart from 1 ignored"]


def test_a_history_survives_a_table_that_had_a_longer_one():
    rng = np.random.default_rng(0)
    long = [Night(one.created, {str(n): rng.random() for n in range(20)}, {}) for one in nights([0] * 30)]
    properties = history_properties(long)
    assert len(properties) > 1 and nights_in_properties(properties) == long
    assert nights_in_properties(properties | history_properties(long[:1])) == long[:1]


@pytest.mark.parametrize("stored", [None, 3, [{}], [{"created": "x", "figures": {}, "fingerprints": {}}], ["a"]])
def test_a_damaged_history_counts_as_lost(stored):
    assert nights_in(stored) == unpacked(packed(nights([1, 2]))[:-20]) == unpacked("zz") == []


def stopped(history, **known):
    return [one.name for one in unusual_things(history[:-1], history[-1], **known) if one.stops]


@pytest.mark.parametrize(
    ("name", "values", "stops"),
    [
        ("exclude.pairs", [200, 100], True),
        ("exclude.pairs", [10**6] * 9 + [7 * 10**5], True),
        ("exclude.pairs", [10**6] * 9 + [85 * 10**4], False),
        ("exclude.pairs", [10**6] * 9 + [10**7], False),
        ("deny.values", [5000] * 9 + [0], False),
        ("share_of_users_kept", [0.0], True),
        ("share_of_users_kept", [0.4], False),
        ("share_of_users_kept", [1.0] * 9 + [0.9], False),
        ("share_of_users_kept", [1.0] * 9 + [0.5], True),
        ("seen_fit", [0.97] * 9 + [0.58], True),
        ("seen_fit", [0.9] * 9 + [0.99], False),
        ("share_new", [0.1] * 9 + [0.9], False),
    ],
)
def test_only_a_fall_that_no_sound_change_explains_stops_a_night(name, values, stops):
    assert bool(stopped(nights(values, name))) == stops


def test_a_weaker_model_passes_if_both_sides_are_known_to_be_its_own():
    history = nights([0.95] * 9 + [0.85], "seen_fit")
    assert (stopped(history), stopped(history, is_one_model=True)) == (["unusual-fit"], [])


@pytest.mark.parametrize(("turnover", "found"), [(0.15, ["unusual-fit"]), (0.02, [])], ids=["mixed", "folded in"])
def test_items_that_stay_while_the_lists_change_far_more_are_stale(turnover, found):
    assert stopped(nights([0.06, 0.07, 0.06, 0.06, turnover], "share_new", prints="abcdd")) == found
    # One odd night must not blind the gate.
    assert stopped(nights([0.06, 0.14, 0.06, 0.06, turnover], "share_new", prints="abcdd")) == found
