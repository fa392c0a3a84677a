# Databricks notebook source
# MAGIC %md
# MAGIC # alsh-spark: quick start
# MAGIC Every user's top 10 items by inner product. Build the wheel with `make dist`, upload it, and
# MAGIC put its path below. Install it without extras: the cluster already has Spark.

# COMMAND ----------

# MAGIC %pip install /Volumes/main/default/wheels/alsh_spark-0.5.0-py3-none-any.whl

# COMMAND ----------

# MAGIC %md Made-up vectors stand in for yours: any DataFrames of `id` and `features` will do.

# COMMAND ----------

import numpy as np

import alsh_spark

dbutils.widgets.text("users", "20000", "Number of users")
rng = np.random.default_rng(0)
tastes = rng.standard_normal((30, 16))


def made_up(count):
    vectors = tastes[rng.integers(30, size=count)] + 0.5 * rng.standard_normal((count, 16))
    vectors *= rng.lognormal(0, 0.5, (count, 1))
    return spark.createDataFrame(list(enumerate(vectors.tolist())), "id long, features array<float>")


users, items = made_up(int(dbutils.widgets.get("users"))), made_up(5000)
seen = users.selectExpr("id as user_id", "id % 5000 as item_id")

# COMMAND ----------

display(alsh_spark.recommend(users, items, k=10, exclude=seen, recall=0.99))

# COMMAND ----------

# MAGIC %md A table of details adds titles, and `ranking_quality` judges lists on pairs that were held out.

# COMMAND ----------

titles = items.selectExpr("id", "concat('Item ', id) as title")
lists = alsh_spark.recommend(users, items, k=10, item_details=titles, keep_item_cols="title")
display(lists)
quality = alsh_spark.ranking_quality(lists, held_out=seen, k=10)
print(quality)

# COMMAND ----------

# MAGIC %md An index can be asked many times, and its report gives the measured recall against exact search.

# COMMAND ----------

index = alsh_spark.build_index(items, users, k=10)
print(index.report["recall"], index.report["share_of_pairs_scored"])
display(index.recommend(users.where("id < 100")))

# COMMAND ----------

# MAGIC %md With a trained `ALSModel`, `alsh_spark.recommend_for_all_users(model, 10)` replaces MLlib's own method.
