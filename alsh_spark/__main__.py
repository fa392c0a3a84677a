"""`python -m alsh_spark` is the `alsh-spark` command."""

from alsh_spark.cli import main

main()
