"""The package's exceptions. Each carries the exit code that the command line ends with."""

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
    """Base of every error that alsh-spark raises on purpose."""

    exit_code = 1


class SettingsError(AlshError, ValueError):
    """An argument, flag or config key is unknown or out of range."""

    exit_code = 2


class InputError(AlshError, ValueError):
    """An input or a saved index is missing, unreadable or holds invalid rows."""

    exit_code = 3


class OutputError(AlshError):
    """The result could not be published safely. An earlier result is untouched."""

    exit_code = 4


class RecallError(AlshError):
    """The recall is below `min_recall`, or could not be measured. Nothing was published."""

    exit_code = 5


class ShrinkError(AlshError):
    """The users, items or recommendations fell by more than `max_shrink` since the last result. Nothing was
    published.
    """

    exit_code = 6


class StrictError(AlshError):
    """The run had a warning, and `strict` was set. Nothing was published."""

    exit_code = 7


class UnusualError(AlshError):
    """The run was unlike the job's earlier nights, and `stop_if_unusual` was set. Nothing was published."""

    exit_code = 8
