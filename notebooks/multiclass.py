# Databricks notebook source
# MAGIC %md
# MAGIC # Multi-class prediction as inner product search
# MAGIC A linear classifier predicts the class whose weights have the largest inner product with the example. With
# MAGIC very many classes that is the paper's problem: the weights are the items, the examples are the users, the
# MAGIC intercepts are the item biases, and k = 1.

# COMMAND ----------

import numpy as np

import alsh_spark

classes, dimensions = 2000, 24
rng = np.random.default_rng(0)
families = 1.5 * rng.standard_normal((40, dimensions))
centres = families[rng.integers(40, size=classes)] + rng.standard_normal((classes, dimensions))


def made_up(labels):
    return centres[labels] + 0.6 * rng.standard_normal((len(labels), dimensions))


# COMMAND ----------

# MAGIC %md
# MAGIC Train a nearest-mean classifier, which is linear: a class's weights are its mean w, and its intercept is
# MAGIC -|w|^2 / 2. The `coefficientMatrix` and `interceptVector` of a logistic regression go in the same way.

# COMMAND ----------

weights = made_up(np.repeat(np.arange(classes), 20)).reshape(classes, 20, dimensions).mean(axis=1)
intercepts = -(weights**2).sum(axis=1) / 2
rows = list(zip(range(classes), weights.tolist(), intercepts.tolist(), strict=True))
model = spark.createDataFrame(rows, "id int, features array<float>, intercept double")

labels = rng.integers(classes, size=3000)
examples = made_up(labels)
test = spark.createDataFrame(list(enumerate(examples.tolist())), "id int, features array<float>")

# COMMAND ----------

lists = alsh_spark.recommend(test, model, k=1, item_bias_col="intercept")
predictions = lists.selectExpr("user_id as example", "recommendations[0].item_id as predicted")
display(predictions)

# COMMAND ----------

predicted = np.array([row.predicted for row in sorted(predictions.collect())])
agreement = np.mean(predicted == (examples @ weights.T + intercepts).argmax(axis=1))
print(f"Accuracy {np.mean(predicted == labels):.1%}; the same class as scoring all of them for {agreement:.1%}.")
