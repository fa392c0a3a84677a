"""The entry to PureSVD, which chooses where the ratings are factorized."""

from collections.abc import Iterator
from contextlib import contextmanager

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from alsh_spark.config.settings import Settings, SvdSettings
from alsh_spark.inputs.checks.faults import InvalidRows
from alsh_spark.inputs.checks.vectors import Vectors
from alsh_spark.inputs.columns.roles import Side
from alsh_spark.log import Stages
from alsh_spark.puresvd.distributed import factorized_in_tasks
from alsh_spark.puresvd.factors import Factors
from alsh_spark.puresvd.local import factorize_on_driver
from alsh_spark.spark.capabilities import collect_arrow, is_local


@contextmanager
def factorized(
    ratings: DataFrame,
    settings: SvdSettings,
    invalid: InvalidRows,
    stages: Stages,
    previous_items: DataFrame | None = None,
) -> Iterator[Factors]:
    """Provide the factors of `user_id, item_id[, rating]` rows.

    They are made on the driver if Spark is local and all fits. Each dimension takes the sign that it has in any
    `previous_items`.
    """
    earlier = None
    if previous_items is not None:
        earlier = collect_arrow(Vectors.of(previous_items, Side.of("item", Settings()), Settings()).for_pipeline())
    if "rating" not in ratings.columns:
        ratings = ratings.withColumn("rating", F.lit(1.0))
    if is_local(ratings.sparkSession) and (factors := factorize_on_driver(ratings, settings, invalid, stages, earlier)):
        yield factors
        return
    with factorized_in_tasks(ratings, settings, invalid, stages, earlier) as factors:
        yield factors
