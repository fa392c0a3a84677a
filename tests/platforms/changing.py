"""Jobs for a cluster that changes under them. Each is a function here, which the first argument names."""

import json
import os
import signal
import sys
import threading
import time
from contextlib import contextmanager, suppress
from pathlib import Path
from unittest.mock import patch

import psutil
from pyspark import TaskContext
from pyspark.sql import SparkSession

import alsh_spark
from alsh_spark.engine import run
from alsh_spark.publishing.folders.base import Folder
from alsh_spark.shaping.bidding import _Auction

CAP = 3
# Spark takes SIGPWR as the notice that an executor's host is to be taken away.
SIGNALS = {"undisturbed": None, "killed": signal.SIGKILL, "retired": signal.SIGPWR}


def grow(spark, folder):
    """Search on one executor, whose first task waits until another executor has begun a task too."""
    users, items = (spark.read.parquet(f"{folder}/{side}") for side in ("users", "items"))
    lists = alsh_spark.recommend(users, items, plan="broadcast")

    def in_company(batches):
        Path(folder, "searching", Path.cwd().name).touch()
        while len(os.listdir(f"{folder}/searching")) < 2:
            time.sleep(0.1)
        Path(folder, "tasks", f"{TaskContext.get().partitionId()} on {Path.cwd().name}").touch()
        yield from batches

    lists.mapInArrow(in_company, lists.schema).write.parquet(f"{folder}/lists")


def shrink(spark, folder, plan, *workers):
    """Publish plain and capped lists three times: in peace, with executors killed, and with executors retired."""
    users, items = (spark.read.parquet(f"{folder}/{side}") for side in ("users", "items"))
    options = {"plan": "broadcast"} if plan == "broadcast" else {"plan": "routed", "nodes": 3}
    moments = {}
    for name, number in SIGNALS.items():
        hazard = Hazard(spark, [psutil.Process(int(worker)) for worker in workers], number)
        given = {"items": items, **options}
        with hazard.during(run, "check", "the build"):
            if plan == "updated":
                index = alsh_spark.build_index(items.where("id % 10 > 0"), users, **options)
                with hazard.striking("the update"):
                    given = {"index": index.update(items.where("id % 10 = 0"), remove=[1, 2, 3])}
            with hazard.during(Folder, "write", "the search"):
                alsh_spark.publish(users, output=f"{folder}/{name}/plain", **given)
        with hazard.during(_Auction, "_after_a_round", "the second round"), hazard.during(Folder, "write", "the write"):
            alsh_spark.publish(users, output=f"{folder}/{name}/capped", max_users_per_item=CAP, **given)
        moments[name] = hazard.moments
    Path(folder, "moments.json").write_text(json.dumps(moments))


class Hazard:
    """Sends a signal to an executor of these workers, while it runs a task."""

    def __init__(self, spark, workers, number):
        self.store, self.workers, self.number = spark.sparkContext._jsc.sc().statusStore(), workers, number
        self.moments, self.victims = [], []

    @contextmanager
    def during(self, owner, name, moment):
        """Strike in the first call of a function."""
        real, left = getattr(owner, name), [moment]

        def struck(*arguments, **keywords):
            with self.striking(left.pop(0) if left else None):
                return real(*arguments, **keywords)

        with patch.object(owner, name, struck):
            yield

    @contextmanager
    def striking(self, moment):
        if moment is None or self.number is None:
            yield
            return
        # An executor that retires needs another one to hand its blocks to.
        while any(victim.is_running() for victim in self.victims) or len(self._executors()) < 2:
            time.sleep(0.1)
        is_over = threading.Event()
        watcher = threading.Thread(target=self._strike, args=(moment, is_over))
        watcher.start()
        try:
            yield
        finally:
            is_over.set()
            watcher.join()

    def _strike(self, moment, is_over):
        executors = self._executors()
        while not is_over.wait(0.01):
            for name, process in executors.items():
                if self.store.executorSummary(name).activeTasks():
                    process.send_signal(self.number)
                    self.victims.append(process)
                    self.moments.append(moment)
                    return

    def _executors(self):
        """The process of each executor that the driver knows, by its id."""
        listed = self.store.executorList(True)
        known, found = {listed.apply(place).id() for place in range(listed.size())}, {}
        for child in (child for worker in self.workers for child in worker.children()):
            with suppress(psutil.Error, ValueError):
                words = child.cmdline()
                found[words[words.index("--executor-id") + 1]] = child
        return {name: process for name, process in found.items() if name in known}


if __name__ == "__main__":
    globals()[sys.argv[1]](SparkSession.builder.getOrCreate(), *sys.argv[2:])
