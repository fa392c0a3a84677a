# Databricks notebook source
# MAGIC %md
# MAGIC # alsh-spark: the nightly job
# MAGIC Reads vectors from catalog tables and replaces the output table, but only once the new lists are written
# MAGIC and checked. Invalid input or a low recall fails the task, and last night's table stays.
# MAGIC Add the wheel to the job's libraries, without extras.

# COMMAND ----------

dbutils.widgets.text("users", "main.recommendations.user_vectors", "Users (id, features)")
dbutils.widgets.text("items", "main.recommendations.item_vectors", "Items (id, features)")
dbutils.widgets.text("seen", "main.recommendations.seen", "Seen pairs (user_id, item_id), or empty")
dbutils.widgets.text("output", "main.recommendations.top_items", "Output table")
dbutils.widgets.text("k", "10", "Items per user")
dbutils.widgets.text("recall", "0.99", "Recall target")
dbutils.widgets.text("min_recall", "0.97", "Least recall to publish")

# COMMAND ----------

import json
import tempfile
from pathlib import Path

from alsh_spark.cli import main

value = dbutils.widgets.get
with tempfile.TemporaryDirectory() as folder:
    main(
        [
            "recommend",
            f"--users=table:{value('users')}",
            f"--items=table:{value('items')}",
            *([f"--exclude=table:{value('seen')}"] if value("seen") else []),
            f"--output-table={value('output')}",
            "--overwrite",
            f"--k={value('k')}",
            f"--recall={value('recall')}",
            f"--min-recall={value('min_recall')}",
            f"--report={folder}/report.json",
        ]
    )
    report = json.loads(Path(folder, "report.json").read_text())

# COMMAND ----------

print(json.dumps({part: report[part] for part in ("recall", "output", "seconds")}, indent=2))
display(spark.table(value("output")))
