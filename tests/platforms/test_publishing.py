"""Drivers are killed at each step and runs overlap, while a reader polls."""

import itertools
import json
import os
import signal
import subprocess
import sys
import threading
from contextlib import contextmanager

import pytest

import alsh_spark
from alsh_spark import OutputError
from alsh_spark.publishing import lease
from alsh_spark.storage.locations import store_for_reading
from tests.platforms import driver
from tests.platforms.servers import BUCKET

MISSING = "missing"
KINDS = [
    "s3 runs",
    "s3 folder",
    "hdfs folder",
    "delta path on s3",
    "delta name",
    "iceberg path on hdfs",
    "iceberg name",
]


class Target:
    """An output, and its reader. A plain folder on S3 is written once, so it moves on when it is full."""

    def __init__(self, request, spark, kind, name):
        self.spark, self.kind, self.name, self.generation = spark, kind, name, 0
        if "s3" in kind:
            request.getfixturevalue("s3")
        self.base = request.getfixturevalue("hadoop").url if "hdfs" in kind else f"s3a://{BUCKET}"
        self.provider = kind.split()[0] if kind.startswith(("delta", "iceberg")) else "parquet"

    @property
    def options(self):
        if self.kind.endswith("name"):
            table = f"lake.db.{self.name}" if self.provider == "iceberg" else self.name
            return {"output_table": table, "output_format": self.provider, "overwrite": True}
        options = {"output": f"{self.base}/{self.name}/{self.generation}", "output_format": self.provider}
        return options | ({"keep_runs": 2} if self.kind == "s3 runs" else {"overwrite": self.kind != "s3 folder"})

    def read(self):
        """The night of the result that a reader gets now. It must be whole."""
        path = self.options.get("output")
        if path is None:
            self.spark.catalog.refreshTable(self.options["output_table"])
            frame = self.spark.table(self.options["output_table"])
        elif self.kind == "s3 runs":
            frame = alsh_spark.read_latest(path, self.spark)
        elif self.kind == "s3 folder" and "_report.json" not in (store_for_reading(self.spark, path).names(path) or []):
            return MISSING
        else:
            frame = self.spark.read.format(self.provider).load(path)
        try:
            rows = frame.collect()
        except Exception as error:
            raise FileNotFoundError from error
        assert sorted(row.user_id for row in rows) == list(range(driver.ROWS))
        (night,) = {row.night for row in rows}
        return night

    def look(self):
        try:
            return self.read()
        except AssertionError:
            raise
        except Exception:
            # The manual's window: between the two renames, and for a read that began before them.
            if self.kind == "hdfs folder":
                return MISSING
            raise

    def publish(self, night):
        self.move_on()
        driver.publish(self.spark, self.options, night)
        assert self.read() == night

    def move_on(self):
        self.generation += self.kind == "s3 folder" and self.read() != MISSING

    def leftovers(self):
        if self.kind.endswith("name"):
            schema = "lake.db" if self.provider == "iceberg" else "default"
            names = [row[1] for row in self.spark.sql(f"SHOW TABLES IN {schema} LIKE '{self.name}*'").collect()]
        else:
            path = self.options["output"]
            names = [
                n
                for folder in (path, path.rpartition("/")[0])
                for n in store_for_reading(self.spark, path).names(folder)
            ]
        return [name for name in names if "alsh" in name]


@contextmanager
def polling(target):
    done, nights, failures = threading.Event(), [], []

    def poll():
        try:
            nights.append(target.look())
            while not done.wait(0.3 if target.provider == "parquet" else 1.5):
                nights.append(target.look())
        except BaseException as error:
            failures.append(error)

    reader = threading.Thread(target=poll)
    reader.start()
    try:
        yield
    finally:
        done.set()
        reader.join()
    if failures:
        raise failures[0]
    seen = [night for night in nights if night != MISSING]
    assert nights
    assert seen == sorted(seen)


@pytest.fixture(params=KINDS)
def target(request, spark, name):
    found = Target(request, spark, request.param, name)
    found.publish(0)
    return found


# An Iceberg table at a path goes through the same steps as one with a name.
@pytest.mark.parametrize(
    "target",
    [
        pytest.param(kind, marks=[pytest.mark.long] * (kind in ("delta name", "s3 folder")))
        for kind in KINDS
        if kind != "iceberg path on hdfs"
    ],
    indirect=True,
)
def test_driver_is_killed_at_each_step(spark, target):
    gateway = spark.sparkContext._gateway.gateway_parameters
    environment = os.environ | {"PYSPARK_GATEWAY_PORT": str(gateway.port), "PYSPARK_GATEWAY_SECRET": gateway.auth_token}
    with polling(target):
        for step in itertools.count(1):
            target.move_on()
            night = 2 * step
            command = [sys.executable, "-m", "tests.platforms.driver", json.dumps([target.options, night, step])]
            ended = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)
            assert ended.returncode in (0, -signal.SIGKILL), ended.stderr[-3000:]
            assert target.look() in (night - 1 if step > 1 else 0, night, MISSING)
            target.publish(night + 1)
            assert target.leftovers() == []
            if ended.returncode == 0:
                break
    assert step >= 4


def test_second_run_is_refused_and_harms_nothing(spark, target, monkeypatch):
    monkeypatch.setattr(lease, "SECONDS_BETWEEN_RENEWALS", 1)
    # As if the runs were on two machines, where only its renewals show that the first is alive.
    monkeypatch.setattr(lease, "_process", lambda: "unknown 1")
    target.move_on()
    with polling(target), driver.claim(spark, target.options) as first:
        first.stage(driver.result(spark, 1))
        lease._held_here.clear()
        with pytest.raises(OutputError, match="another run is writing"):
            driver.publish(spark, target.options, 2)
        first.commit({"product": "alsh-spark"})
    assert (target.read(), target.leftovers()) == (1, [])
