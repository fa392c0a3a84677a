# Databricks notebook source
# MAGIC %md
# MAGIC # An index that lives on
# MAGIC Build an index once, keep it up to date, and ask it from SQL and from a stream.
# MAGIC Build the wheel with `make dist`, upload it, and put its path below.

# COMMAND ----------

# MAGIC %pip install /Volumes/main/default/wheels/alsh_spark-0.5.0-py3-none-any.whl

# COMMAND ----------

import uuid

import alsh_spark

dbutils.widgets.text("folder", "/Volumes/main/default/scratch", "A folder for the index and the stream")
folder = f"{dbutils.widgets.get('folder')}/{uuid.uuid4()}"


def made_up(first_id, count, seed):
    features = f"transform(sequence(1, 16), place -> hash(id, place, {seed}) / 2e9) as features"
    return spark.range(first_id, first_id + count).selectExpr("id", features)


users, items = made_up(0, 500, seed=1), made_up(0, 2000, seed=2)
alsh_spark.build_index(items, users, k=5).save(f"{folder}/index", keep_runs=3)

# COMMAND ----------

# MAGIC %md The next day, 10 items have new vectors, 10 are new, and three are gone. Only those are written.

# COMMAND ----------

index = alsh_spark.load_index(f"{folder}/index").update(made_up(1990, 20, seed=3), remove=[0, 1, 2])
index.save(f"{folder}/index", keep_runs=3)
print(index.report["updates"])

# COMMAND ----------

# MAGIC %md A SQL function gives each row its list. Its second argument names items to hide.

# COMMAND ----------

index.register("top_items", k=5)
users.createOrReplaceTempView("shoppers")
display(spark.sql("SELECT id, top_items(features), top_items(features, array(3, 4)) AS unseen FROM shoppers"))

# COMMAND ----------

# MAGIC %md `search` runs no job of its own, so it can be one step of a stream.

# COMMAND ----------

users.write.parquet(f"{folder}/arrivals")
arrivals = spark.readStream.schema(users.schema).parquet(f"{folder}/arrivals")
writer = index.search(arrivals).writeStream.option("checkpointLocation", f"{folder}/checkpoint")
writer.trigger(availableNow=True).start(f"{folder}/lists").awaitTermination()
streamed = spark.read.parquet(f"{folder}/lists")
display(streamed)
