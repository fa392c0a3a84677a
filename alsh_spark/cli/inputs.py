"""Reading the inputs that a job names."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from pyspark.sql import DataFrame

from alsh_spark.cli.jobs import IndexJob, Job, VectorsJob
from alsh_spark.cli.session import session
from alsh_spark.io import roles
from alsh_spark.io.faults import Ledger
from alsh_spark.io.readers import TABLE_PREFIX, Reader
from alsh_spark.io.vectors import Vectors
from alsh_spark.progress import Stages
from alsh_spark.request import Request
from alsh_spark.run import Run
from alsh_spark.settings import Settings

_INPUTS = ("users", "items", "als_model", "index", "exclude", "allow", "deny", "ratings")


@contextmanager
def reading(job: Job, on_invalid: str, writes_table: bool = False) -> Iterator[Reader]:
    """A command's reader, with its session and its ledger of invalid rows."""
    with session(job, writes_table or bool(input_tables(job))) as spark, ExitStack() as held:
        yield Reader(spark, Ledger(on_invalid), held)


def input_paths(job: Job) -> list[str]:
    """The files and folders that a job reads."""
    return [location for location in _locations(job) if not location.startswith(TABLE_PREFIX)]


def input_tables(job: Job) -> list[str]:
    """The catalog tables that a job reads."""
    return [name.removeprefix(TABLE_PREFIX) for name in _locations(job) if name.startswith(TABLE_PREFIX)]


def read_vectors(
    reader: Reader, job: VectorsJob, settings: Settings, similar: bool = False
) -> tuple[DataFrame, DataFrame]:
    """Users and items. For `similar` items, the items are both."""
    if job.als_model is not None:
        return reader.als_model(job.als_model)
    items = reader.vectors(str(job.items), "items", settings, both=similar)
    if similar:
        return items, items
    ids = Vectors.of(items, "items", settings.item_id_col, settings.item_features_col, None, None)
    return reader.vectors(str(job.users), "users", settings, ids.id_type), items


def read_exclusions(reader: Reader, job: IndexJob, settings: Settings) -> DataFrame | None:
    """The pairs to hide, under the column names in `settings`."""
    if job.exclude is None:
        return None
    names = (settings.exclude_user_col, settings.exclude_item_col)
    return reader.ratings(job.exclude, "exclude", *names, roles.NO_RATING).toDF(*names)


def start_run(reader: Reader, job: IndexJob, direction: str, settings: Settings, stages: Stages) -> Run:
    """Read, check, tune and audit."""
    with stages("read"):
        users, items = read_vectors(reader, job, settings, direction == "similar")
        allow, deny = (
            None if location is None else reader.item_ids(location, name, settings)
            for name, location in (("allow", job.allow), ("deny", job.deny))
        )
        rules = (read_exclusions(reader, job, settings), allow, deny)
        request = Request.of(direction, users, items, rules, settings, reader.ledger)
    return Run.start(request, settings, reader.ledger, stages)


def _locations(job: Job) -> list[str]:
    return [location for name in _INPUTS if (location := getattr(job, name, None))]
