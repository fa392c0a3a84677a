"""Replay a log of ratings as nights, and count the sound nights and the accidents that the gates stop.

    python -m benchmarks.nights RATINGS OUTPUT

Each night adds half a percent of the log in the order of time, trains on all so far, and publishes with no
safety option. A sound night that is stopped is promoted, as its owner would do.
"""

import argparse
import json
import shutil
from collections import Counter, defaultdict
from contextlib import suppress
from pathlib import Path

import pandas as pd
from pyspark.ml.recommendation import ALS

import alsh_spark
from alsh_spark.config.gates import Gates
from alsh_spark.config.rating_settings import SplitSettings
from alsh_spark.journal import gated
from alsh_spark.reading.ratings import with_usual_names
from alsh_spark.reading.reader import Reader
from alsh_spark.spark.session import session

MODELS = ("PureSVD", "implicit ALS", "explicit ALS")
NIGHTS, RANK, GROWTH = 20, 32, 0.005


def read_log(spark, path):
    by_time = SplitSettings(by="time")
    with gated(Gates()) as journal:
        log = with_usual_names(journal, Reader(spark, journal).ratings(path, by_time), by_time).toPandas()
    # MLlib needs whole numbers. These ids are far from the indexes that one accident puts in their place.
    ids = {name: 10**6 + 7 * pd.factorize(log[name])[0] for name in ("user_id", "item_id")}
    log = log.assign(**ids, timestamp=log["timestamp"].astype(float)).sort_values("timestamp", kind="stable")
    return log[["user_id", "item_id", "rating"]]


def train(spark, ratings, model, folder, last_folder):
    """Write one night's `users`, `items` and `seen`. No vector keeps its stamp, so only the history can tell."""
    folder.mkdir(parents=True)
    ratings.to_parquet(folder / "seen")
    frame = spark.read.parquet(str(folder / "seen"))
    if model == "PureSVD":
        previous = pd.read_parquet(last_folder / "items") if last_folder.exists() else None
        sides = alsh_spark.factorize(frame, RANK, previous_items=previous)
    else:
        options = {"rank": RANK, "implicitPrefs": model == "implicit ALS", "numUserBlocks": 2, "numItemBlocks": 2}
        fitted = ALS(userCol="user_id", itemCol="item_id", checkpointInterval=4, **options).fit(frame)
        sides = (fitted.userFactors, fitted.itemFactors)
    for name, side in zip(("users", "items"), sides, strict=True):
        side.toPandas().to_parquet(folder / name)


def inputs_of(folder):
    return {"users": folder / "users", "items": folder / "items", "exclude": folder / "seen"}


def accidents(folders, scratch):
    """Return each accident's inputs for the last of these nights."""
    sound = inputs_of(folders[-1])
    pd.read_parquet(sound["exclude"]).sample(frac=0.5, random_state=0).to_parquet(scratch / "half")
    users = pd.read_parquet(sound["users"])
    users.assign(id=range(len(users))).to_parquet(scratch / "indexes")
    return {
        "last night's items": sound | {"items": folders[-2] / "items"},
        "half of the exclusions": sound | {"exclude": scratch / "half"},
        "the same input": inputs_of(folders[-2]),
        "an input four days old": inputs_of(folders[-5]),
        "indexes for user ids": sound | {"users": scratch / "indexes"},
    }


def outcome(inputs, output, record):
    """Return whether a night is stopped, is published with a note of a repeated input, or is just published."""
    with suppress(alsh_spark.InputError, alsh_spark.ShrinkError, alsh_spark.UnusualError):
        alsh_spark.publish(**inputs, output=output, keep_runs=2, report=record)
    report = json.loads(record.read_text())
    if not report["published"]:
        return "stopped"
    return "noted" if any(one["name"] == "repeated-input" for one in report["history"]["unusual"]) else "published"


def replay(spark, log, model, root, tried_nights):
    """Return how often each kind of night had each outcome."""
    outcomes = defaultdict(Counter)
    folders = [root / f"night-{night}" for night in range(NIGHTS + 1)]
    for night in range(1, NIGHTS + 1):
        ratings = log[: round(len(log) * (1 - GROWTH * (NIGHTS - night)))]
        train(spark, ratings, model, folders[night], folders[night - 1])
        for name, inputs in accidents(folders[: night + 1], root).items() if night in tried_nights else ():
            shutil.rmtree(root / "trial", ignore_errors=True)
            shutil.copytree(root / "lists", root / "trial")
            outcomes[name][outcome(inputs, root / "trial", folders[night] / f"{name}.json")] += 1
        sound = outcome(inputs_of(folders[night]), root / "lists", folders[night] / "sound.json")
        outcomes["sound nights"][sound] += 1
        if sound == "stopped":
            alsh_spark.promote(root / "lists")
    return outcomes


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("ratings", help="a file of ratings with times")
    parser.add_argument("output", type=Path, help="a new folder for the nights and their reports")
    parser.add_argument("--accidents-on", type=int, nargs="+", default=[5, 12, 20], metavar="NIGHT")
    parser.add_argument("--models", nargs="+", choices=MODELS, default=MODELS)
    options = parser.parse_args()
    with session(None, verbose=False) as spark:
        log = read_log(spark, options.ratings)
        # Without checkpoints, the lineage of ALS's rounds overflows the JVM's stack.
        spark.sparkContext.setCheckpointDir(str(options.output / "checkpoints"))
        for model in options.models:
            outcomes = replay(spark, log, model, options.output / model.replace(" ", "-"), options.accidents_on)
            for name, counts in outcomes.items():
                print(f"{model}, {name}: {', '.join(f'{count} {kind}' for kind, count in counts.items())}", flush=True)


if __name__ == "__main__":
    main()
