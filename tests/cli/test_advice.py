"""A message advises only flags that its command takes."""

import ast
import re

import pytest

from alsh_spark.cli.arguments import COMMANDS, option_names
from alsh_spark.config.advice import fitted
from alsh_spark.config.options import flag
from alsh_spark.reading.columns.names import naming_hint
from tests.conftest import ROOT

ALL_FLAGS = {flag(name) for command in COMMANDS for name in option_names(command)}
# Where a message's first sentence names a flag, the message is raised only for commands that have that flag.
CAUSES = {
    "engine/nightly.py": "recommend",
    "building/health.py": "recommend",
    "engine/given.py": "recommend",
    "publishing/gates.py": "recommend",
    "cli/index.py": "index",
    "cli/theory.py": "theory",
    "config/jobs.py": "theory",
    "reading/config_file.py": "demo",
}


def flags_in(text):
    return set(re.findall(r"--[a-z][a-z0-9-]*[a-z0-9](?![\w-])", text))


def text_of(node):
    """A message as it might be shown, with a word for each value and a flag for each that is worked out."""
    if isinstance(node, ast.Constant):
        return str(node.value)
    if isinstance(node, ast.JoinedStr):
        return "".join(map(text_of, node.values))
    if isinstance(node, ast.BinOp):
        return text_of(node.left) + text_of(node.right)
    source = ast.unparse(node.value if isinstance(node, ast.FormattedValue) else node)
    if source.startswith("naming_hint("):
        return naming_hint("item_id_col")
    if source == "_CONVERT":
        return "Convert it."
    return "value." if source.startswith(("sentences", "error")) else "value"


def messages():
    for path in sorted((ROOT / "alsh_spark").rglob("*.py")):
        for call in ast.walk(ast.parse(path.read_text())):
            is_message = isinstance(call, ast.Call) and re.fullmatch(
                r"\w*Error|.*\.(stop|note)|notice", ast.unparse(call.func)
            )
            if is_message and call.args and flags_in(text := text_of(call.args[-1])):
                yield path.relative_to(ROOT / "alsh_spark").as_posix(), re.sub(r"-value(?=-)", "-item", text)


def test_every_message_advises_only_what_each_command_takes():
    found = list(messages())
    assert len(found) > 40
    for file, text in found:
        assert flags_in(text) <= ALL_FLAGS, text
        for command in [CAUSES[file]] if file in CAUSES else COMMANDS:
            options = option_names(command)
            assert flags_in(fitted(text, options)) <= set(map(flag, options)), (file, command)


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("a: bad. Fix them, or pass --on-invalid skip (on_invalid='skip' in Python).", "a: bad. Fix them."),
        ("a: bad. Pass --keep-runs N, or use --output.", "a: bad. Use --output."),
        ("a: it's bad. Name it with --item-id-col. Then go on.", "a: it's bad. Then go on."),
        ("a: bad. The columns are 'x. Y --z', 'w'.", "a: bad. The columns are 'x. Y --z', 'w'."),
    ],
)
def test_advice_is_cut_by_the_clause(message, expected):
    assert fitted(message, ["output"]) == expected
