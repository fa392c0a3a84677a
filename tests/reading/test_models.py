"""ALS models inside pipelines and tuned models, saved or not, and inputs that have other ids than the model."""

import pandas as pd
import pytest

import alsh_spark
from tests.reference import ids_of

ROWS = [(user, 100 + (user + step) % 6, float(step + 1)) for user in range(1, 7) for step in range(3)]


@pytest.fixture(scope="module")
def fitted(spark):
    if not hasattr(type(spark), "_jvm") and "connect" in type(spark).__module__:
        pytest.skip("needs a SparkContext")
    from pyspark.ml import Pipeline
    from pyspark.ml.feature import StringIndexer
    from pyspark.ml.recommendation import ALS
    from pyspark.ml.tuning import TrainValidationSplitModel

    ratings = spark.createDataFrame(ROWS, "userId long, movieId long, rating double")
    indexer = StringIndexer(inputCols=["userId", "movieId"], outputCols=["userIndex", "movieIndex"])
    als = ALS(rank=2, maxIter=1, numUserBlocks=1, numItemBlocks=1, userCol="userIndex", itemCol="movieIndex")
    pipeline = Pipeline(stages=[Pipeline(stages=[indexer]), als]).fit(ratings)
    return ratings, pipeline, TrainValidationSplitModel(pipeline)


def unseen():
    return {str(user): {str(100 + (user + step) % 6) for step in range(3, 6)} for user in range(1, 7)}


@pytest.mark.thorough
def test_tuned_model_with_a_nested_pipeline(fitted):
    ratings, _, tuned = fitted
    lists = alsh_spark.recommend_for_all_users(tuned, 5, exclude=ratings)
    assert {user: {pair[0] for pair in pairs} for user, pairs in lists.collect()} == unseen()
    assert alsh_spark.report_of(lists)["warnings"] == []


@pytest.mark.thorough
def test_saved_pipeline(fitted, tmp_path):
    ratings, pipeline, _ = fitted
    pipeline.save(str(tmp_path / "model"))
    alsh_spark.publish(als_model=tmp_path / "model", exclude=ratings, output=tmp_path / "out", strict=True)
    assert {user: set(items) for user, items in ids_of(tmp_path / "out").items()} == unseen()


@pytest.mark.thorough
def test_raw_ids_beside_a_model_of_indexes_are_refused(fitted):
    ratings, pipeline, _ = fitted
    als = pipeline.stages[-1]
    cause = "its column 'userIndex', and this input has 'userId'"
    with pytest.raises(alsh_spark.InputError, match=cause):
        alsh_spark.recommend_for_all_users(als, 1, exclude=ratings)
    with pytest.raises(alsh_spark.InputError, match=cause):
        alsh_spark.recommend_for_user_subset(als, ratings.select("userId"), 1)


@pytest.mark.thorough
def test_groups_and_a_quota_come_from_details(fitted):
    films = pd.DataFrame({"movieId": range(100, 106), "store": list("aaaabb"), "brand": list("xxyyzz")})
    users = pd.DataFrame({"userId": range(1, 7), "store": "a"})
    rules = {"group_col": "store", "quota_col": "brand", "quota": 1, "keep_item_cols": "brand"}
    lists = alsh_spark.recommend_for_all_users(fitted[1], 5, user_details=users, item_details=films, **rules)
    assert [sorted(pair.brand for pair in pairs) for _, pairs in lists.collect()] == [["x", "y"]] * 6
