"""Lists from elsewhere, and our own in every form, are checked and then judged."""

import json

import pandas as pd
import pytest

import alsh_spark
from alsh_spark import InputError
from tests.conftest import thorough
from tests.reference import ids_of


def flat(ranks, items=(10, 20, 30)):
    return pd.DataFrame({"user": 1, "song": items, "rank": ranks})


@pytest.mark.parametrize("ranks", [[0, 1, 2], *thorough([1, 5, 9])])
def test_ranks_give_only_the_order(spark, ranks):
    found = alsh_spark.ranking_quality(flat(ranks), {1: [20, 30]}, k=2)
    assert (found["precision"], found["map"]) == (0.5, 0.25)


@pytest.mark.thorough
def test_odd_lists_and_pairs_are_refused(spark):
    for message, lists, train in [
        ("list an item twice", flat([1, 2, 3], [10, 10, 10]), None),
        ("two items at one rank", flat([1, 1, 1]), None),
        ("1 of its 1 pairs are in train too", flat([1, 2, 3]), {1: [10, 20]}),
    ]:
        with pytest.raises(InputError, match=message):
            alsh_spark.ranking_quality(lists, {1: [10]}, k=2, train=train)


@pytest.mark.thorough
def test_mllibs_lists_as_json(cli, tmp_path):
    lists = {"listener": 1, "recommendations": [{"songId": 10, "rating": 2.0}, {"songId": 20, "rating": 1.0}]}
    (tmp_path / "lists.json").write_text(json.dumps(lists))
    (tmp_path / "held.csv").write_text('listener,songId\n1,"[20, 40]"\n')
    words = ["quality", "--lists", tmp_path / "lists.json", "--held-out", tmp_path / "held.csv", "-k", 2, "--json"]
    assert "Name it with --user-col" in cli(*words)[2]
    found = json.loads(cli(*words, "--user-col", "listener", "--item-col", "songId")[1])
    assert (found["precision"], found["recall"]) == (0.5, 0.5)


@pytest.mark.thorough
@pytest.mark.newest
@pytest.mark.parametrize(
    ("direction", "layout", "output_format"),
    [
        ("similar", "nested", "json"),
        ("similar", "flat", "parquet"),
        ("users", "nested", "json"),
        ("users", "flat", "json"),
    ],
)
@pytest.mark.long_after(2)
def test_our_results_read_back_as_lists_and_as_exclusions(spark, cli, tiny, tmp_path, direction, layout, output_format):
    inputs = {"items": tiny.items, "direction": direction} | ({} if direction == "similar" else {"users": tiny.users})
    first, again, second = (tmp_path / name for name in ("first", "again", "second"))
    alsh_spark.publish(**inputs, k=1, output=first, layout=layout, output_format=output_format)
    found = json.loads(cli("quality", "--lists", first, "--held-out", first, "-k", 1, "--json")[1])
    assert (found["precision"], found["users"]) == (1, 3)
    alsh_spark.publish(lists=first, output=again)
    alsh_spark.publish(**inputs, k=2, exclude=first, output=second)
    before, after = (ids_of(spark.read.parquet(str(path))) for path in (again, second))
    assert before.keys() == {10, 20, 30} and all(
        len(after[owner]) == 1 and after[owner] != before[owner] for owner in before
    )
