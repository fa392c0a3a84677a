"""Asking the executors which inner loop they have, the compiled kernel or NumPy, so that the report can say."""

from weakref import WeakKeyDictionary

import pyarrow as pa
from pyspark.sql import SparkSession

from alsh_spark.core import kernel
from alsh_spark.log import notice
from alsh_spark.spark.arrow import Batches
from alsh_spark.spark.capabilities import parallelism

_asked: WeakKeyDictionary[SparkSession, list[str]] = WeakKeyDictionary()


def executor_kernels(spark: SparkSession) -> list[str]:
    """Return the back ends that one task per core reports. Each session is asked only once."""

    def own(batches: Batches) -> Batches:
        for _ in batches:
            yield pa.record_batch([[kernel.back_end()]], names=["name"])

    if spark not in _asked:
        tasks = parallelism(spark)
        _asked[spark] = sorted(
            {row.name for row in spark.range(0, tasks, 1, tasks).mapInArrow(own, "name string").collect()}
        )
        if kernel.NUMPY in _asked[spark]:
            notice(
                "executors are on the slower NumPy path. For the compiled kernel, build the zip or the wheel with "
                "`make dist` on a machine that has a C compiler for their processor."
            )
    return _asked[spark]
