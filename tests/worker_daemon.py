"""Spark's own daemon for Python workers, on the installed PySpark in place of Spark's zipped copy.

Spark 3.5 has each task read the listing of every archive on the path again, which takes far longer than a test's rows.
"""

import runpy
import sys

if __name__ == "__main__":
    sys.path[:] = [entry for entry in sys.path if not entry.endswith((".zip", ".jar"))]
    sys.path_importer_cache.clear()
    runpy.run_module("pyspark.daemon", run_name="__main__")
