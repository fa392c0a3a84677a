"""Parsing the flags and the TOML config file, both of which follow from the options that `config` declares."""

import argparse
import importlib
import sys
from collections.abc import Sequence
from dataclasses import Field
from pathlib import Path
from types import ModuleType
from typing import Any

from alsh_spark.config import jobs
from alsh_spark.config.options import flag, value_type
from alsh_spark.config.settings import FoldInSettings, Settings, SplitSettings, SvdSettings
from alsh_spark.config.subjects import OTHERS, by_subject
from alsh_spark.config.suggestions import suggestion
from alsh_spark.config.version import VERSION
from alsh_spark.errors import AlshError, SettingsError
from alsh_spark.inputs.files.text.decode import decode

# Up to this many options are listed with no subjects.
_FEW_OPTIONS = 24
_READING = ("k", "seed", "on_invalid", "user_id_col", "user_features_col", "item_id_col", "item_features_col")


def _search_settings(*names: str) -> list[Field[Any]]:
    return [declared for declared in Settings.declared() if declared.name in names]


# Each command's own options, and the settings that it passes on.
COMMANDS: dict[str, tuple[type[jobs.Job], Sequence[Field[Any]]]] = {
    "demo": (jobs.DemoJob, ()),
    "recommend": (jobs.RecommendJob, Settings.declared()),
    "factorize": (jobs.FactorizeJob, SvdSettings.declared()),
    "index": (jobs.IndexJob, Settings.declared()),
    "split": (jobs.SplitJob, SplitSettings.declared()),
    "quality": (jobs.QualityJob, _search_settings("k")),
    "fold-in": (jobs.FoldInJob, FoldInSettings.declared()),
    "evaluate": (jobs.EvaluateJob, _search_settings(*_READING)),
    "theory": (jobs.TheoryJob, _search_settings(*_READING, "norm_powers", "max_norm", "bucket_width")),
}


def parse(argv: Sequence[str]) -> tuple[str, jobs.Job, dict[str, Any]]:
    """Return the command, its job, and the values of the settings that were given. A flag wins over the config file."""
    namespace, unknown = _parser().parse_known_args(argv)
    given = vars(namespace)
    command = given.pop("command")
    job_type, settings = COMMANDS[command]
    own = [declared.name for declared in job_type.declared()]
    known = own + [declared.name for declared in settings]
    if unknown:
        word = unknown[0].partition("=")[0]
        raise SettingsError(f"unknown argument {word!r}.{suggestion(word, [*known, 'config'], flag)}")
    if "config" in given:
        given = read_config(given.pop("config"), known) | given
    job = job_type(**{name: value for name, value in given.items() if name in own})
    return command, job, {name: value for name, value in given.items() if name not in own}


def read_config(path: str, known: Sequence[str]) -> dict[str, Any]:
    """Return the values in a TOML file, whose keys are the flags' names with dashes or underscores."""
    try:
        table = _toml().loads(decode(Path(path).read_bytes()).replace("\r\n", "\n").replace("\r", "\n"))
    except OSError as error:
        raise SettingsError(f"config: cannot read {path}: {error.strerror}.") from None
    except ValueError as error:
        raise SettingsError(f"config: {path} is not valid TOML: {error}.") from None
    values: dict[str, Any] = {}
    for key, value in table.items():
        name = key.replace("-", "_")
        if name not in known:
            hint = " Keys stand at the top level." if isinstance(value, dict) else suggestion(name, known)
            raise SettingsError(f"config: unknown key {key!r} in {path}.{hint}")
        if name in values:
            raise SettingsError(f"config: {name} is set twice in {path}.")
        values[name] = value
    return values


def _toml() -> ModuleType:
    # Imported late: a package that came by --py-files brings no backport, and needs none without a config file.
    try:
        return importlib.import_module("tomllib" if sys.version_info >= (3, 11) else "tomli")
    except ModuleNotFoundError:
        raise AlshError("--config needs the tomli package on Python 3.10. Install it, or pass flags.") from None


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("alsh-spark", description="Every user's top-k items by inner product, on Spark.")
    parser.add_argument("--version", action="version", version=f"alsh-spark {VERSION}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for command, (job_type, settings) in COMMANDS.items():
        about = job_type.__doc__
        sub = commands.add_parser(
            command,
            help=about,
            description=about,
            usage="%(prog)s [options]",
            argument_default=argparse.SUPPRESS,
            allow_abbrev=False,
        )
        sub.add_argument("--config", metavar="FILE", help="TOML file with any of these options as keys")
        options = [*sorted(job_type.declared(), key=lambda declared: declared.name in jobs.Job.names()), *settings]
        for subject, own in (by_subject(options) if len(options) > _FEW_OPTIONS else {OTHERS: options}).items():
            group = sub if subject == OTHERS else sub.add_argument_group(subject)
            for declared in own:
                _add(group, declared)
    return parser


def _add(parser: Any, declared: Field[Any]) -> None:
    names = ["-k", "--k"] if declared.name == "k" else [flag(declared.name)]
    doc = declared.metadata["doc"]
    kind = value_type(declared)
    choices = declared.metadata["choices"]
    if kind is bool:
        parser.add_argument(*names, action="store_true", help=doc)
        return
    shown = "|".join(choices) or {int: "N", float: "X"}.get(kind)
    if declared.name.endswith(("_col", "_cols", "_table")):
        shown = "NAME"
    default = "" if declared.default in (None, ()) else f" (default {declared.default})"
    parser.add_argument(*names, type=kind, metavar=shown, help=doc + default)
