"""Spark's own daemon for Python workers, on the installed PySpark in place of Spark's zipped copy.

Spark 3.5 has each task read the listing of every archive on the path again, which takes far longer than a test's rows.
So does importing the libraries, which the daemon therefore does once for all the workers that it forks.
"""

import gc
import importlib
import runpy
import sys

if __name__ == "__main__":
    sys.path[:] = [entry for entry in sys.path if not entry.endswith((".zip", ".jar"))]
    sys.path_importer_cache.clear()
    for name in ("pandas", "pyarrow.parquet", "pyspark.worker", "alsh_spark.engine.run"):
        importlib.import_module(name)
    gc.freeze()
    runpy.run_module("pyspark.daemon", run_name="__main__")
