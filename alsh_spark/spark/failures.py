"""Errors that arise inside Spark, what truly caused them, and how they reach the caller in plain words."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from urllib.parse import unquote

from alsh_spark.errors import AlshError, InputError

_OUTAGE = re.compile(
    r"MemoryError|No space left on device|Disk quota exceeded|Too many open files|Input/output error"
    r"|ExecutorLostFailure|FetchFailed|Python worker (exited unexpectedly|failed to connect)|maxResultSize"
    r"|SparkContext was shut down|stopped SparkContext|Job \d+ cancelled|OPERATION_CANCELED|SPARK_JOB_CANCELLED"
    r"|java\.net\.\w+Exception|BlockMissingException|StatusCode\.UNAVAILABLE|RETRIES_EXCEEDED|Py4JNetworkError"
)
_READING_A_FILE = re.compile(
    r"FAILED_READ_FILE|while reading file|not read footer|is not a Parquet file|cannot be converted in file"
    r"|Malformed ORC|ChecksumException|org\.apache\.parquet\.\S+Exception"
)
# Py4J puts a colon before the JVM's error. A query's plan has such lines too, but with no class after the colon.
_STATES_A_CAUSE = re.compile(r"^Caused by:|^: \w+\.|Error: ")


def is_outage(error: BaseException) -> bool:
    """Return whether memory, a disk, the network or a process gave way. Such an error says nothing about the data.

    Code that catches any exception in order to blame a file must let these through.
    """
    is_of_this_process = isinstance(error, MemoryError | ConnectionError | TimeoutError)
    return is_of_this_process or bool(_OUTAGE.search(f"{type(error).__name__}: {error}"))


def is_unreadable_file(error: BaseException) -> bool:
    """Return whether Spark failed on what a file holds."""
    return not is_outage(error) and bool(_READING_A_FILE.search(str(error)))


@contextmanager
def naming_unreadable_files(name: str, files: Sequence[str]) -> Iterator[None]:
    """Raise `InputError` if Spark fails on one of an input's files, which it may first open at any stage of a run."""
    try:
        yield
    except Exception as error:
        if isinstance(error, AlshError) or not is_unreadable_file(error):
            raise
        text = unquote(str(error))
        file = next((file for file in files if re.sub(r"^\w+:/*", "", file) in text), None)
        if file is None:
            raise
        raise InputError(
            f"{name}: {file} is damaged, or its format or its column types are not those of the other files: "
            f"{error_summary(error)}"
        ) from error


def input_changed(name: str, how: str) -> InputError:
    """Return the error for an input that passed its checks, and was different when Spark read it again."""
    return InputError(
        f"{name}: the input changed between two evaluations ({how}). "
        "Write it to Parquet or a table first, and pass that."
    )


def error_summary(error: BaseException) -> str:
    """Return the line of a Spark or Python error that says what happened, without its stack."""
    lines = [line.strip() for line in str(error).splitlines() if line.strip()] or [""]
    causes = list(filter(_STATES_A_CAUSE.search, lines))
    return (causes[-1] if causes else lines[0]).removeprefix("Caused by").lstrip(": ")[:500]
