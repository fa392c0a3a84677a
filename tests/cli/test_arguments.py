import re

import pytest

from alsh_spark import SettingsError
from alsh_spark.cli.arguments import COMMANDS, parse
from alsh_spark.config.options import flag
from alsh_spark.config.settings import Settings
from tests.conftest import ROOT


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
def test_flags_win_over_the_config_file(tmp_path, encoding):
    config = tmp_path / "job.toml"
    config.write_bytes('k = 5\r\nmin-recall = 0.9\r\nusers = "é"\r\nrecall = 1\r\n'.encode(encoding))
    _, job, values = parse(["recommend", "--config", str(config), "-k", "7"])
    assert (job.users, job.min_recall, values) == ("é", 0.9, {"k": 7, "recall": 1})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("min_recal = 0.9", "unknown key 'min_recal' .* Did you mean 'min_recall'"),
        ("[search]\nk = 3", "Keys stand at the top level"),
        ("min_recall = 0.9\nmin-recall = 0.8", "set twice"),
        ('overwrite = "false"', "overwrite must be true or false"),
        ("k = ", "not valid TOML"),
    ],
)
def test_bad_config_names_its_fault(tmp_path, text, message):
    (tmp_path / "job.toml").write_text(text)
    with pytest.raises(SettingsError, match=message):
        parse(["recommend", "--config", str(tmp_path / "job.toml")])


def test_unknown_flag_suggests_the_nearest():
    with pytest.raises(SettingsError, match="Did you mean '--overwrite'"):
        parse(["recommend", "--overwite"])


@pytest.mark.parametrize("config", sorted((ROOT / "conf").glob("*.toml")), ids=lambda path: path.name)
def test_example_config_is_valid_with_its_commented_keys_too(tmp_path, config):
    Settings.of(parse(["recommend", "--config", str(config)])[2])
    (tmp_path / "all.toml").write_text(re.sub(r"(?m)^# (\w+ = )", r"\1", config.read_text()))
    assert parse(["recommend", "--config", str(tmp_path / "all.toml")])[0] == "recommend"


def test_every_command_has_a_job_file_and_every_option_is_documented():
    manual = (ROOT / "docs" / "settings.md").read_text()
    for command, (job, settings) in COMMANDS.items():
        assert f'main(["{command}"' in (ROOT / "jobs" / f"{command}.py").read_text()
        for option in (*job.declared(), *settings):
            assert f"`{flag(option.name)}`" in manual or f"`{option.name}`" in manual


@pytest.mark.parametrize(
    "words", [("-k", "1", "--k", "2"), ("--strict", "--no-strict"), ("--allow", "a", "--allow", "b")]
)
def test_a_repeated_flag_that_cannot_add_up_is_refused(words):
    with pytest.raises(SettingsError, match="is given 2 times"):
        parse(["recommend", *words])


def test_every_switch_can_be_turned_off(tmp_path):
    for command, (job_type, settings) in COMMANDS.items():
        for name in (option.name for option in (*job_type.declared(), *settings) if option.default is False):
            (tmp_path / "job.toml").write_text(f"{name} = true")
            _, job, values = parse([command, "--config", str(tmp_path / "job.toml"), f"--no-{name.replace('_', '-')}"])
            assert (vars(job) | values)[name] is False
