"""Parsing the flags and the TOML config file, both of which follow from the options that `config` declares."""

import argparse
from collections.abc import Sequence
from dataclasses import Field
from typing import Any

from alsh_spark.config import jobs
from alsh_spark.config.options import flag, value_type
from alsh_spark.config.rating_settings import FoldInSettings, QualitySettings, SplitSettings, SvdSettings
from alsh_spark.config.settings import DEDUPLICATE_SETTINGS, NEAREST_SETTINGS, PAIR_SETTINGS, Settings
from alsh_spark.config.subjects import OTHERS, by_subject
from alsh_spark.config.suggestions import suggestion
from alsh_spark.config.version import VERSION
from alsh_spark.errors import SettingsError
from alsh_spark.reading.config_file import read_config

# Up to this many options are listed with no subjects.
_FEW_OPTIONS = 24
_ADDING_UP = ("exclude", "deny", "where")
_ON_DATED_RUNS = ("runs", "rollback", "promote")
_READING = ("k", "seed", "on_invalid", "user_id_col", "user_features_col", "item_id_col", "item_features_col")


def _search_settings(*names: str) -> list[Field[Any]]:
    return [declared for declared in Settings.declared() if declared.name in names]


# Each command's own options, and the settings that it passes on.
COMMANDS: dict[str, tuple[type[jobs.Job], Sequence[Field[Any]]]] = {
    "demo": (jobs.DemoJob, ()),
    "recommend": (jobs.RecommendJob, Settings.declared()),
    "explain": (jobs.ExplainJob, Settings.declared()),
    "runs": (jobs.RunsJob, ()),
    "rollback": (jobs.RollbackJob, ()),
    "promote": (jobs.PromoteJob, ()),
    "similar-pairs": (jobs.PairsJob, _search_settings(*PAIR_SETTINGS)),
    "deduplicate": (jobs.DeduplicateJob, _search_settings(*DEDUPLICATE_SETTINGS)),
    "nearest-join": (jobs.NearestJoinJob, _search_settings(*NEAREST_SETTINGS)),
    "factorize": (jobs.FactorizeJob, SvdSettings.declared()),
    "index": (jobs.IndexJob, Settings.declared()),
    "split": (jobs.SplitJob, SplitSettings.declared()),
    "quality": (jobs.QualityJob, QualitySettings.declared()),
    "fold-in": (jobs.FoldInJob, FoldInSettings.declared()),
    "evaluate": (jobs.EvaluateJob, _search_settings(*_READING)),
    "theory": (jobs.TheoryJob, _search_settings(*_READING, "norm_powers", "max_norm", "bucket_width")),
}


def option_names(command: str) -> list[str]:
    """Return the name of each flag that a command takes."""
    job_type, settings = COMMANDS[command]
    return ["config", *job_type.names(), *(declared.name for declared in settings)]


def parse(argv: Sequence[str]) -> tuple[str, jobs.Job, dict[str, Any]]:
    """Return the command, its job, and the values of the settings that were given. A flag wins over the config file."""
    namespace, unknown = _parser().parse_known_args(argv)
    command = vars(namespace).pop("command")
    given = {name: _as_one_value(name, values) for name, values in vars(namespace).items()}
    job_type, settings = COMMANDS[command]
    own = [declared.name for declared in job_type.declared()]
    known = own + [declared.name for declared in settings]
    if unknown:
        word = unknown[0].partition("=")[0]
        raise SettingsError(f"unknown argument {word!r}.{suggestion(word, [*known, 'config'], flag)}")
    if "config" in given:
        # The commands on dated runs take their folder from the nightly job's own file.
        others = [*jobs.RecommendJob.names(), *Settings.names()] if command in _ON_DATED_RUNS else []
        stored = read_config(given.pop("config"), known + others)
        given = {name: value for name, value in stored.items() if name in known} | given
    job = job_type.of({name: value for name, value in given.items() if name in own})
    return command, job, {name: value for name, value in given.items() if name not in own}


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
        sub.add_argument(
            "--config", action="append", metavar="FILE", help="TOML file with any of these options as keys"
        )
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
    if kind is bool:
        parser.add_argument(*names, action=_OnOrOff, help=doc)
        return
    shown = "|".join(declared.metadata["choices"]) or {int: "N", float: "X"}.get(kind)
    if declared.name.endswith(("_col", "_cols", "_columns", "_table")):
        shown = "NAME"
    doc += ". It may be given several times" if declared.name in _ADDING_UP else ""
    default = "" if declared.default in (None, ()) else f" (default {declared.default})"
    parser.add_argument(*names, action="append", type=kind, metavar=shown, help=doc + default)


class _OnOrOff(argparse.BooleanOptionalAction):
    """A flag with a `--no-` form, of which each use is recorded."""

    def __call__(self, parser: Any, namespace: argparse.Namespace, values: Any, option_string: Any = None) -> None:
        vars(namespace).setdefault(self.dest, []).append(option_string == self.option_strings[0])


def _as_one_value(name: str, values: list[Any]) -> Any:
    """Return what all uses of a flag mean together. No value is ever dropped."""
    if len(values) == 1:
        return values[0]
    if name not in _ADDING_UP:
        raise SettingsError(f"{flag(name)} is given {len(values)} times, and takes only one value.")
    return " AND ".join(f"({term})" for term in values) if name == "where" else values
