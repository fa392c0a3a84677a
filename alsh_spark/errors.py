"""The package's exceptions. Each carries the exit code that the command line ends with."""

from alsh_spark.masking import masked
from alsh_spark.report_keys import Report

__all__ = [
    "AlshError",
    "InputError",
    "OutputError",
    "RecallError",
    "SettingsError",
    "ShrinkError",
    "StrictError",
    "UnusualError",
]


class AlshError(Exception):
    """Base of every error that alsh-spark raises on purpose.

    Attributes:
        report: If a gate stopped `publish` or a dry run, the report of that run.
    """

    exit_code = 1
    report: Report | None = None

    def __init__(self, *args: object) -> None:
        super().__init__(*map(masked, args))


class SettingsError(AlshError, ValueError):
    """An argument, flag or config key is unknown or out of range."""

    exit_code = 2


class InputError(AlshError, ValueError):
    """An input or a saved index is missing, unreadable, invalid, or so odd that the result may be wrong."""

    exit_code = 3


class OutputError(AlshError):
    """The result could not be published safely. An earlier result is untouched."""

    exit_code = 4


class RecallError(AlshError):
    """The recall is clearly below its target, or is not measured to reach `min_recall`. Nothing was published."""

    exit_code = 5


class ShrinkError(AlshError):
    """The result is far smaller than the last one, or its lists are mostly empty. Nothing was published."""

    exit_code = 6


class StrictError(AlshError):
    """The run had a finding, and `strict` was set. Nothing was published."""

    exit_code = 7


class UnusualError(AlshError):
    """The run was unlike the job's earlier nights. Nothing was published."""

    exit_code = 8
