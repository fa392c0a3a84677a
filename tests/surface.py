"""The public surface as plain values, found through the public interface alone.

Each `fixtures/surface-*.json` is what these functions returned on one release. The second release, whose files are
called 0.2.0 here, still gave its version as 0.1.0.
"""

import contextlib
import importlib
import inspect
import io
import json
import re

import alsh_spark
from alsh_spark import ml, theory
from alsh_spark.cli import main

COMMANDS = ("demo", "recommend", "factorize", "index", "evaluate", "theory", "split", "quality", "fold-in")


def parameters(function):
    return [[p.name, p.kind.name, repr(p.default)] for p in inspect.signature(function).parameters.values()]


def names():
    """Each public name, with its parameters, or its bases and exit code."""
    found = {"cli.main": parameters(main)} | {f"theory.{n}": parameters(getattr(theory, n)) for n in theory.__all__}
    for name in sorted(set(alsh_spark.__all__) - {"__version__"}):
        value = getattr(alsh_spark, name)
        homes = ("api", "index", "nightly", "svd", "ratings", "serving", "runs", "errors")
        (home,) = [module for module in homes if value.__module__ == f"alsh_spark.{module}"]
        assert getattr(importlib.import_module(value.__module__), name) is value
        if inspect.isfunction(value):
            found[f"{home}.{name}"] = parameters(value)
        elif issubclass(value, Exception):
            found[f"{home}.{name}"] = {"exit code": value.exit_code} | {b.__name__: True for b in value.__mro__}
        else:
            methods = {n: m for n, m in vars(value).items() if inspect.isfunction(m) and not n.startswith("_")}
            found |= {f"{home}.{name}.{n}": parameters(method) for n, method in methods.items()}
    for name in ml.__all__:
        stage = getattr(ml, name)()
        found[f"ml.{name}"] = {param.name: stage.getOrDefault(param) for param in stage.params}
    return found


def flags():
    """Each command's flags, with their choices and defaults, as `--help` shows them."""
    found = {}
    for command in COMMANDS:
        with contextlib.redirect_stdout(io.StringIO()) as shown, contextlib.suppress(SystemExit):
            main([command, "--help"])
        for entry in re.split(r"\n  (?=-)", shown.getvalue())[1:]:
            spelling, _, doc = re.sub(r"\n +", "  ", entry).partition("  ")
            default = re.search(r"\(default\s+(\S+)\)", doc)
            value = re.search(r" ([^-\s,]\S*)$", spelling)
            for flag in re.findall(r"(?:^| )(-[-\w]+)", spelling):
                choices = value[1].split("|") if value and "|" in value[1] else []
                found[f"{command} {flag}"] = dict.fromkeys(choices, True) | {"takes a value": bool(value)}
                found[f"{command} {flag}"] |= {"default": default[1]} if default else {}
    return found


def keys(value):
    """A JSON value's keys at every depth."""
    if isinstance(value, list):
        return {key: inner for entry in value for key, inner in keys(entry).items()}
    return {key: keys(inner) for key, inner in value.items()} if isinstance(value, dict) else {}


def outputs(spark, folder):
    """The schemas and the report keys of each command and function."""
    rows = [(n, [float(n % 7), float(n % 5), 1.0]) for n in range(60)] + [(None, [1.0, 1.0, 1.0])]
    vectors = spark.createDataFrame(rows, "id int, features array<float>")
    pairs = spark.createDataFrame([(n % 60, n % 11) for n in range(600)], "user_id int, item_id int")
    vectors.write.parquet(f"{folder}/vectors")
    pairs.write.parquet(f"{folder}/pairs")
    given = [f"--users={folder}/vectors", f"--items={folder}/vectors", f"--exclude={folder}/pairs", "--on-invalid=skip"]
    runs = {
        "nested": ["recommend", *given, "--method=l2", "--hashes=8", "--tables=1", "-k=1"],
        "flat": ["recommend", *given, "--layout=flat", "--direction=users"],
        "similar": ["recommend", *given[1:], "--direction=similar"],
        "index": ["index", *given],
        "factorize": ["factorize", f"--ratings={folder}/pairs", "--rank=2"],
        "split": ["split", f"--ratings={folder}/pairs"],
        "fold-in": ["fold-in", f"--ratings={folder}/pairs", f"--items={folder}/factorize/items"],
    }
    found = {}
    for name, arguments in runs.items():
        main([*arguments, f"--output={folder}/{name}"])
        found[f"{name} report"] = keys(json.loads((folder / name / "_report.json").read_text()))
    written = ("nested", "flat", "similar", "index", "factorize/users", "factorize/items", "fold-in")
    written += ("split/train", "split/held_out")
    frames = {name: spark.read.parquet(f"{folder}/{name}") for name in written}
    index, valid = alsh_spark.load_index(folder / "index", spark), vectors.dropna()
    frames |= {
        "recommend": alsh_spark.recommend(valid, valid),
        "top_users": alsh_spark.top_users(valid, valid),
        "similar_items": alsh_spark.similar_items(valid),
        "Index.recommend": index.recommend(valid),
        "Index.item_buckets": index.item_buckets(),
        "Index.query_buckets": index.query_buckets(valid),
    }
    frames["split_ratings"] = alsh_spark.split_ratings(pairs)[1]
    frames["fold_in"] = alsh_spark.fold_in(pairs, valid)
    found["ranking_quality"] = keys(alsh_spark.ranking_quality(frames["nested"], pairs, train=pairs.limit(9)))
    with contextlib.redirect_stdout(io.StringIO()) as shown:
        main(["quality", f"--lists={folder}/nested", f"--held-out={folder}/split/held_out", "--json"])
    found["quality --json"] = keys(json.loads(shown.getvalue()))
    found["Index.report"] = keys(index.report)
    return found | {f"{name} schema": frame.schema.simpleString() for name, frame in frames.items()}
