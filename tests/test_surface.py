"""What was released stays. Additions pass these tests; removals and changes fail them."""

import json

import pytest

import alsh_spark
from alsh_spark.cli.arguments import parse
from tests import surface
from tests.conftest import ROOT

RELEASES = {path.stem: json.loads(path.read_text()) for path in sorted(ROOT.glob("tests/fixtures/surface-*.json"))}
every_release = pytest.mark.parametrize("release", RELEASES.values(), ids=RELEASES)


def losses(released, today, where=""):
    """What a program written against `released` would miss."""
    if isinstance(released, dict):
        gone = [f"{where}/{key}" for key in released if key not in today]
        kept = released.keys() & today.keys()
        return gone + [loss for key in kept for loss in losses(released[key], today[key], f"{where}/{key}")]
    if isinstance(released, list):
        by_place = [entry for entry in released if entry[1] == "POSITIONAL_OR_KEYWORD"]
        added = [entry for entry in today if entry not in released]
        is_kept = today[: len(by_place)] == by_place and all(entry in today for entry in released)
        return [] if is_kept and not any("empty" in entry[2] and "VAR" not in entry[1] for entry in added) else [where]
    return [] if released == today else [where]


@every_release
def test_names_signatures_and_exit_codes(release):
    assert losses(release["names"], surface.names()) == []


def test_version_is_above_that_of_every_release():
    def numbers(version):
        return tuple(map(int, version.split(".")))

    assert len(RELEASES) >= 2
    assert all(numbers(alsh_spark.__version__) > numbers(name.removeprefix("surface-")) for name in RELEASES)


@every_release
def test_flags_choices_and_defaults(release):
    assert losses(release["flags"], surface.flags()) == []


@every_release
@pytest.mark.parametrize("command", surface.COMMANDS)
def test_config_keys(release, command, tmp_path):
    for name, released in release["flags"].items():
        key = name.removeprefix(f"{command} --")
        if key in (name, "help", "config"):
            continue
        (tmp_path / "job.toml").write_text(f"{key} = []")
        try:
            assert key.replace("-", "_") in parse([command, "--config", str(tmp_path / "job.toml")])[2]
        except alsh_spark.SettingsError as error:
            # The key is known, and only the list is refused as its value.
            assert str(error).startswith(f"{key.replace('-', '_')} must be"), released


@pytest.mark.thorough
def test_schemas_and_report_keys(spark, tmp_path):
    today = surface.outputs(spark, tmp_path)
    assert [loss for release in RELEASES.values() for loss in losses(release["outputs"], today)] == []


def test_a_removal_fails_and_an_addition_passes():
    required, optional = ["a", "POSITIONAL_OR_KEYWORD", "<class 'inspect._empty'>"], ["b", "KEYWORD_ONLY", "None"]
    assert losses({"f": [required]}, {"f": [required, optional], "g": []}) == []
    assert losses({"f": [required, optional], "g": {"x": 1}}, {"f": [required], "g": {"x": 1}}) == ["/f"]
    assert losses({"f": [optional]}, {"f": [required, optional]}) == ["/f"]
    assert losses({"g": {"x": 1}}, {"g": {}}) == ["/g/x"]


def test_every_released_keyword_is_in_the_signatures_with_its_default():
    released = RELEASES["surface-0.2.0"]["keywords"]

    def defaults(function):
        return {name: default for name, _, default in surface.parameters(function)}

    for function in (alsh_spark.recommend, alsh_spark.top_users, alsh_spark.similar_items, alsh_spark.build_index):
        assert defaults(function).items() >= released["search"].items()
    assert defaults(alsh_spark.publish).items() >= (released["search"] | released["publish"] | {"k": "None"}).items()
    assert defaults(alsh_spark.Index.recommend).keys() >= set(released["query"])
