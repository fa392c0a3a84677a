# Databricks notebook source
# MAGIC %md
# MAGIC # Asymmetric LSH, step by step
# MAGIC Shrivastava and Li (2014) as four DataFrame steps: transform, explode, join, reduce. Here every candidate pair
# MAGIC is a row, so that you can look at it. The package runs the same steps with a bucket's pairs as one matrix
# MAGIC multiply, and the last cell shows that the answers are the same.

# COMMAND ----------

import numpy as np
import pyarrow as pa
from pyspark.sql import functions as F

import alsh_spark
from alsh_spark import theory

m, U, r, K, L, nodes = 3, 0.83, 2.5, 4, 6, 2
rng = np.random.default_rng(0)
item_vectors = rng.standard_normal((400, 8)) * rng.lognormal(0, 0.3, (400, 1))
items = spark.createDataFrame(list(enumerate(item_vectors.tolist())), "id long, features array<double>")
users = spark.createDataFrame(list(enumerate(rng.standard_normal((50, 8)).tolist())), items.schema)

# COMMAND ----------

# MAGIC %md
# MAGIC ## 1. Transform
# MAGIC Items are scaled to norms of at most U and get P(x) = [x; |x|^2; |x|^4; |x|^8]. Users are normalised and get
# MAGIC Q(q) = [q; 1/2; 1/2; 1/2]. Then |Q(q) - P(x)|^2 = 1 + m/4 - 2 q.x + |x|^16, and the last term is tiny: the
# MAGIC nearest item is the one with the largest inner product.

# COMMAND ----------


def transformed(frame, transform):
    def apply(batches):
        for batch in batches:
            vectors = batch["features"].flatten().to_numpy().reshape(len(batch), -1)
            yield pa.record_batch([batch["id"], pa.array(list(transform(vectors)))], names=["id", "transformed"])

    return frame.mapInArrow(apply, "id long, transformed array<double>")


scale = U / np.linalg.norm(item_vectors, axis=1).max()
P = transformed(items, lambda x: theory.append_norm_powers(x * scale, m))
Q = transformed(users, lambda q: theory.append_halves(q / np.linalg.norm(q, axis=1, keepdims=True), m))
display(P)
display(Q)

# COMMAND ----------

# MAGIC %md
# MAGIC ## 2. Explode
# MAGIC Each node transforms its own items in that way, and draws L tables of K hashes h(v) = floor((a.v + b) / r). An
# MAGIC item becomes one row in each table of its node, and a user gets a bucket in each table of every node.

# COMMAND ----------

paper = {"norm_powers": m, "max_norm": U, "bucket_width": r, "hashes": K, "tables": L, "norm_ranges": 1}
index = alsh_spark.build_index(items, users, k=1, method="l2", plan="sharded", nodes=nodes, **paper)
item_buckets, query_buckets = index.item_buckets(), index.query_buckets(users)
display(item_buckets)
display(query_buckets)

# COMMAND ----------

# MAGIC %md
# MAGIC ## 3. Join
# MAGIC A user and an item that share a bucket are a candidate pair, scored by their true inner product.

# COMMAND ----------

product = F.aggregate(F.zip_with("q", "x", lambda a, b: a * b), F.lit(0.0), lambda total, term: total + term)
candidates = (
    query_buckets.join(item_buckets, ["node", "table", "bucket"])
    .join(users.toDF("user_id", "q"), "user_id")
    .join(items.toDF("item_id", "x"), "item_id")
    .select("node", "table", "bucket", "user_id", "item_id", product.alias("score"))
)
display(candidates)

# COMMAND ----------

# MAGIC %md
# MAGIC ## 4. Reduce
# MAGIC Each node sends on one number per user, and the largest of those wins.

# COMMAND ----------

best = [F.max_by("item_id", "score").alias("item_id"), F.max("score").alias("score")]
maxima = candidates.groupBy("user_id", "node").agg(*best)
answers = maxima.groupBy("user_id").agg(*best)
display(maxima)
display(answers)

# COMMAND ----------

by_hand = {row.user_id: row.item_id for row in answers.collect()}
by_package = {row.user_id: row.recommendations[0].item_id for row in index.recommend(users).collect()}
agreement = np.mean([by_package[user] == item for user, item in by_hand.items()])
print(f"The package gives the same item for {agreement:.0%} of the users.")
print(f"At S0 = 0.9 U and c = 0.5, the paper's exponent rho is {theory.rho(0.9, 0.5, m, U, r):.3f}.")
