"""`alsh-spark similar-pairs` for spark-submit, with the same flags."""

import sys

from alsh_spark.cli import main

if __name__ == "__main__":
    main(["similar-pairs", *sys.argv[1:]])
