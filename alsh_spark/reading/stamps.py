"""The stamp of a training run, which `factorize` puts on both sides. Vectors from two runs do not fit together.

It is metadata of the column `features`, which Spark keeps in Parquet, in tables and through most steps of a query.
"""

from pyspark.sql import DataFrame

from alsh_spark.journal import Journal

_KEY = "alsh.training_run"
_SIDE = "alsh.side"


def stamp_metadata(stamp: str | None, side: str) -> dict[str, str]:
    """Return the metadata for a column of vectors from this training run. `side` is "users" or "items"."""
    return {} if stamp is None else {_KEY: stamp, _SIDE: side}


def stamp_of(rows: DataFrame | None, column: str) -> str | None:
    """Return the stamp on a column of vectors, if it has one."""
    return _metadata(rows, column).get(_KEY)


def side_of(rows: DataFrame | None, column: str) -> str | None:
    """Return whether `factorize` made a column of vectors for "users" or for "items", if it says so."""
    return _metadata(rows, column).get(_SIDE)


def _metadata(rows: DataFrame | None, column: str) -> dict[str, str]:
    named = [] if rows is None else [field for field in rows.schema if field.name.lower() == column.lower()]
    return (named[0].metadata or {}) if named else {}


def check_for_two_runs(journal: Journal, others: str | None, items: str | None, others_name: str = "users") -> None:
    """Stop the run if the items' stamp differs from that of the vectors that they are to go with."""
    if others and items and others != items:
        journal.stop(
            "mixed-training-runs",
            f"the {others_name} are from the training run {others}, and the items from {items}. "
            "Take all vectors from one run of factorize.",
        )
