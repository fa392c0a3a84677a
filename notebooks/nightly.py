# Databricks notebook source
# MAGIC %md
# MAGIC # alsh-spark: the nightly job
# MAGIC Reads vectors from catalog tables and replaces the output table, but only once the new lists are written
# MAGIC and checked. Invalid input, low recall, a large fall or an accident upstream fails the task,
# MAGIC and last night's table stays.
# MAGIC Add the wheel to the job's libraries, without extras.

# COMMAND ----------

dbutils.widgets.text("users", "main.recommendations.user_vectors", "Users (id, features)")
dbutils.widgets.text("items", "main.recommendations.item_vectors", "Items (id, features)")
dbutils.widgets.text("seen", "main.recommendations.seen", "Seen pairs (user_id, item_id), or empty")
dbutils.widgets.text("details", "main.recommendations.item_details", "Item details (id, title), or empty")
dbutils.widgets.text("output", "main.recommendations.top_items", "Output table")
dbutils.widgets.text("k", "10", "Items per user")
dbutils.widgets.text("recall", "0.99", "Recall target")

# COMMAND ----------

import alsh_spark

value = dbutils.widgets.get
report = alsh_spark.publish(
    spark.table(value("users")),
    spark.table(value("items")),
    k=int(value("k")),
    exclude=spark.table(value("seen")) if value("seen") else None,
    item_details=spark.table(value("details")) if value("details") else None,
    keep_item_cols=["title"] if value("details") else [],
    recall=float(value("recall")),
    output_table=value("output"),
    overwrite=True,
)
report

# COMMAND ----------

display(spark.table(value("output")))
