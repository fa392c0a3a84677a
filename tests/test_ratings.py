"""Splitting ratings, judging lists and folding in users, each against an independent answer."""

import json

import numpy as np
import pytest

import alsh_spark
from alsh_spark import InputError

RNG = np.random.default_rng(0)
RATINGS = [
    (user, int(item), float(RNG.integers(1, 6)), 100 * user + place)
    for user in range(12)
    for place, item in enumerate(RNG.permutation(15)[:10])
]
SCHEMA = "userId int, movieId int, rating double, timestamp long"


def vectors_of(frame):
    return np.array([row.features for row in sorted(frame.collect())])


def test_split_per_user_and_by_time(spark):
    ratings = spark.createDataFrame(RATINGS, SCHEMA)
    train, held_out = (sorted(map(tuple, part.collect())) for part in alsh_spark.split_ratings(ratings, 0.3))
    assert sorted(train + held_out) == sorted(RATINGS)
    assert [row[0] for row in held_out] == [user for user in range(12) for _ in range(3)]
    assert sorted(map(tuple, alsh_spark.split_ratings(ratings, 0.25, by="time")[1].collect())) == sorted(RATINGS[90:])
    with pytest.raises(InputError, match="no column 'timestamp'"):
        alsh_spark.split_ratings(ratings.drop("timestamp"), by="time")


def test_quality_is_that_of_sparks_evaluator(spark, classic):
    from pyspark.ml.evaluation import RankingEvaluator

    lists = {user: RNG.permutation(15)[: 2 + user % 5].tolist() for user in range(9)}
    wanted = {user: [row[1] for row in RATINGS if row[0] == user][: 1 + user % 7] for user in range(12)}
    nested = [(f"u{user}", [(f"i{item}", 1.0) for item in items]) for user, items in lists.items()]
    found = alsh_spark.ranking_quality(
        spark.createDataFrame(nested, "user_id string, recommendations array<struct<item_id: string, score: float>>"),
        {f"u{user}": [f"i{item}" for item in items] for user, items in wanted.items()},
        k=4,
    )
    rows = [(list(map(float, lists.get(user, []))), list(map(float, items))) for user, items in wanted.items()]
    frame = spark.createDataFrame(rows, "prediction array<double>, label array<double>")
    metrics = {"precision": "precisionAtK", "recall": "recallAtK", "ndcg": "ndcgAtK", "map": "meanAveragePrecisionAtK"}
    for name, metric in metrics.items():
        assert found[name] == pytest.approx(RankingEvaluator(metricName=metric, k=4).evaluate(frame)), name
    assert found["hit_rate"] == np.mean([bool(set(lists.get(user, [])[:4]) & set(wanted[user])) for user in wanted])
    assert (found["users"], found["users_with_a_list"]) == (12, 9)


def test_the_baseline_gives_each_user_the_most_popular_unseen_items(spark):
    flat = spark.createDataFrame([(1, 1, 30, 1.0)], "user_id long, rank int, item_id long, score float")
    found = alsh_spark.ranking_quality(flat, {1: [20], 4: [20]}, k=1, train={1: [10], 2: [10, 20], 3: [10, 20, 30]})
    assert (found["precision"], found["coverage"]) == (0, 1 / 3)
    assert (found["most_popular"]["precision"], found["most_popular"]["coverage"]) == (0.5, 2 / 3)


def test_folding_in_gives_the_vectors_of_puresvd(spark):
    ratings = spark.createDataFrame(RATINGS, SCHEMA)
    users, items = alsh_spark.factorize(ratings, 3)
    assert vectors_of(alsh_spark.fold_in(ratings, items)) == pytest.approx(vectors_of(users), abs=1e-3)
    assert alsh_spark.fold_in([(1, 99)], items).collect() == [(1, None)]


@pytest.mark.thorough
@pytest.mark.parametrize(("is_implicit", "nonnegative"), [(False, False), (True, False), (False, True), (True, True)])
def test_folding_in_gives_the_vectors_of_mllib(spark, classic, is_implicit, nonnegative):
    from pyspark.ml.recommendation import ALS

    ratings = spark.createDataFrame(RATINGS, SCHEMA).selectExpr(
        "userId as `user`", "movieId as item", "rating - 2 as rating"
    )
    als = ALS(rank=3, maxIter=1, regParam=0.3, implicitPrefs=is_implicit, alpha=2, nonnegative=nonnegative, seed=0)
    model = als.setNumBlocks(1).fit(ratings)
    fitted_with = {"reg_param": 0.3, "implicit_prefs": is_implicit, "alpha": 2, "nonnegative": nonnegative}
    found = alsh_spark.fold_in(ratings, model.itemFactors, model="als", **fitted_with)
    assert vectors_of(found) == pytest.approx(vectors_of(model.userFactors), abs=1e-4)


@pytest.mark.thorough
@pytest.mark.newest
def test_folding_in_gives_the_vectors_of_the_implicit_library(spark):
    implicit = pytest.importorskip("implicit.cpu.als", reason="only in the newest environment")
    from scipy.sparse import csr_matrix

    ratings = [(user, item, rating - 2.5) for user, item, rating, _ in RATINGS] + [(0, RATINGS[0][1], 4.0)]
    users, items, values = zip(*ratings, strict=True)
    matrix = csr_matrix((values, (users, items)), dtype=np.float32)
    model = implicit.AlternatingLeastSquares(3, regularization=0.3, alpha=4, iterations=2, random_state=0)
    model.fit(matrix, show_progress=False)
    found = alsh_spark.fold_in(ratings, model.item_factors, model="implicit-als", reg_param=0.3, alpha=4)
    assert vectors_of(found) == pytest.approx(model.recalculate_user(np.arange(12), matrix), abs=1e-4)


def test_commands_split_by_time_and_fold_in(cli, spark, tiny, tmp_path):
    (tmp_path / "ratings.csv").write_text("user,item,rating,when\na,10,2,2020-01-01\na,20,1,2021-01-01\n")
    flags = ["--ratings", tmp_path / "ratings.csv", "--by", "time", "--time-col", "when", "--share", 0.5]
    code, _, err = cli("split", *flags, "--output", tmp_path / "split")
    assert code == 0, err
    flags = ["--ratings", tmp_path / "split/train", *tiny.flags[2:], "--model", "puresvd"]
    assert cli("fold-in", *flags, "--output", tmp_path / "new")[0] == 0
    assert spark.read.parquet(str(tmp_path / "new")).collect() == [("a", [6.0, 0.0])]
    alsh_spark.publish(tmp_path / "new", tiny.items, k=2, output=tmp_path / "lists", output_format="json")
    out = cli("quality", "--lists", tmp_path / "lists", "--held-out", tmp_path / "split/held_out", "--json")[1]
    assert json.loads(out)["map"] == 0.5
