"""`alsh-spark demo` for spark-submit, with the same flags."""

import sys

from alsh_spark.cli import main

if __name__ == "__main__":
    main(["demo", *sys.argv[1:]])
