"""`similar_pairs` gives every pair above a score, once."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import alsh_spark
from alsh_spark import SettingsError
from alsh_spark.core.data.catalogue import Catalogue
from alsh_spark.core.data.queries import Queries
from alsh_spark.core.search import above
from alsh_spark.core.search.node import Node, VectorSpace
from tests.reference import assert_hashed, factors, vector_table, write_table
from tests.segments import unit

pytestmark = pytest.mark.usefixtures("eager_hashing")


def with_copies():
    items = factors(1, 900, dimensions=8)[1]
    items[100:400], items[500:530] = items[100], items[500] * np.arange(1, 31)[:, None]
    return items


def pairs_in(scores, least):
    return set(map(tuple, np.argwhere(np.triu(scores >= least, 1)).tolist()))


@pytest.mark.thorough
@pytest.mark.parametrize(
    "plan", [pytest.param({}, marks=pytest.mark.each_spark), {"plan": "sharded", "nodes": 2}, {"nodes": 3}], ids=str
)
@pytest.mark.long_after(2)
def test_groups_of_copies_are_whole_and_no_pair_repeats(spark, plan):
    items = with_copies()
    scores = unit(items).astype(float) @ unit(items).T
    result = alsh_spark.similar_pairs(items, 0.9, similarity="cosine", recall=0.95, deny=[101], **plan)
    rows = result.collect()
    found = {(first, second) for first, second, _ in rows}
    scores[101], scores[:, 101] = 0, 0
    assert len(found) == len(rows) and found <= pairs_in(scores, 0.9 - 1e-5)
    assert all(abs(score - scores[first, second]) < 1e-5 for first, second, score in rows)
    assert found >= pairs_in(scores, 1 - 1e-6)
    others = pairs_in(scores, 0.9) - pairs_in(scores, 1 - 1e-6)
    assert len(found & others) >= 0.95 * len(others) > 100
    assert_hashed(alsh_spark.report_of(result))


@pytest.mark.each_spark
def test_the_command_publishes_pairs_by_distance(cli, tmp_path):
    points = np.array([[0.0, 0], [0, 1], [9, 9], *[[50, 50]] * 25])
    items = write_table(vector_table(points, [f"p{number:02}" for number in range(28)]), tmp_path / "items")
    flags = ["--items", items, "--similarity", "euclidean", "--min-score", -1, "--output", tmp_path / "out"]
    code, said, error = cli("similar-pairs", *flags)
    assert code == 0 and "Wrote 301 pairs" in said, error
    assert min(tuple(row.values()) for row in pq.read_table(tmp_path / "out").to_pylist()) == ("p00", "p01", -1)


@pytest.mark.thorough
def test_similar_items_say_how_many_lists_were_full(cli, tmp_path):
    items = write_table(vector_table(np.array([[1.0, 0]] * 5 + [[0, 1]])), tmp_path / "items")
    flags = ["--items", items, "--direction", "similar", "-k", 2, "--min-score", 1, "--output", tmp_path / "out"]
    assert "5 lists are full" in cli("recommend", *flags)[1]


def test_a_large_group_of_copies_is_searched_a_bounded_number_of_pairs_at_a_time(monkeypatch):
    monkeypatch.setattr(above, "_PAIRS_AT_ONCE", 5000)
    items = unit(with_copies())
    node = Node(0, VectorSpace(8), pa.array(range(900)), Catalogue.of(items))
    users = Queries(**vars(Queries.of(items)) | {"min_scores": np.full(900, 0.9999)})
    parts = list(above.pairs_above(node, users, np.arange(900) + 1))
    assert max(len(rows) for rows, _ in parts) <= 5000
    found = [pair for rows, keys in parts for pair in zip(rows.tolist(), keys.astype(np.int32).tolist(), strict=True)]
    assert sorted(found) == sorted(pairs_in(items.astype(float) @ items.T, 0.9999))


@pytest.mark.parametrize(
    "values", [{"min_score": None}, {"min_score": 1, "k": 5}, {"min_score": 1, "quota": 2}], ids=str
)
def test_a_setting_of_lists_is_refused(values):
    with pytest.raises(SettingsError, match=r"min_score is required|unknown setting"):
        alsh_spark.similar_pairs(None, **values)
