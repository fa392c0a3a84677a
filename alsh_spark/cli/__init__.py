"""The command line. `main` is the wheel's entry point, and each file in `jobs/` calls it.

`arguments` parses the flags and the config file. Each command has a module of its name, with a function `command`.
"""

import importlib
import sys
from collections.abc import Sequence
from types import ModuleType

from alsh_spark.cli.arguments import option_names, parse
from alsh_spark.cli.console import logging_to_console
from alsh_spark.config.advice import advising_only
from alsh_spark.errors import AlshError
from alsh_spark.masking import masked
from alsh_spark.spark.failures import error_summary
from alsh_spark.spark.launcher import is_databricks

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> None:
    """Run one command. It returns on success, since Databricks takes even `sys.exit(0)` for a failure."""
    verbose = False
    try:
        command, job, values = parse(sys.argv[1:] if argv is None else argv)
        verbose = job.verbose
        options = option_names(command)
        with logging_to_console(options), advising_only(options):
            _module(command).command(job, values)
    except KeyboardInterrupt:
        raise SystemExit(130) from None
    except Exception as error:
        if verbose or is_databricks():
            raise
        unforeseen = f"{error_summary(error)} ({type(error).__name__}; --verbose shows the whole error)"
        print(masked(f"error: {error if isinstance(error, AlshError) else unforeseen}"), file=sys.stderr)
        raise SystemExit(getattr(error, "exit_code", 1)) from None


def run_command(words: Sequence[str]) -> None:
    """Run one command from inside another, whose console it shares. An error is raised, and not printed."""
    command, job, values = parse(words)
    _module(command).command(job, values)


def _module(command: str) -> ModuleType:
    try:
        return importlib.import_module(f"alsh_spark.cli.{command.replace('-', '_')}")
    except ModuleNotFoundError as error:
        raise AlshError(f"{error.name} is not installed. Install alsh-spark with its [spark] extra.") from None
