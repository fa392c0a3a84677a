"""One real Spark session for the whole run. ALSH_TEST_CONNECT=1 makes it a Spark Connect session."""

import math
import os
import sys
from collections import Counter
from contextlib import contextmanager
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

pytest_plugins = ["tests.worlds"]

ROOT = Path(__file__).parent.parent
CONNECT = os.environ.get("ALSH_TEST_CONNECT") == "1"

os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
os.environ["HF_HUB_OFFLINE"] = os.environ["ORT_DISABLE_TELEMETRY"] = "1"
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ["PYSPARK_PYTHON"] = sys.executable
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))

settings.register_profile("seeded", derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
settings.load_profile("seeded")

# Jobs on a few rows are over before the JVM's second compiler could pay for itself.
# Nor need it verify Spark's classes, which is a good part of its start.
SMALL_JVM = "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC -XX:+UnlockDiagnosticVMOptions -XX:-BytecodeVerificationRemote"
QUICK_JVM = f"{SMALL_JVM} -XX:ReservedCodeCacheSize=256m -XX:MetaspaceSize=512m -Xmn400m"


def thorough(*cases):
    """Cases of a parametrized test that `make test` leaves to `make test-all`."""
    return [pytest.param(*(case if type(case) is tuple else [case]), marks=pytest.mark.thorough) for case in cases]


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    cases = Counter()
    for item in items:
        if "spark" in item.fixturenames:
            item.add_marker("spark")
            # One worker runs all of these in its one session, while another runs the rest.
            item.add_marker(pytest.mark.xdist_group("spark"))
        cases[item.path, item.originalname] += 1
        for name in ("thorough", "long"):
            if any(cases[item.path, item.originalname] > mark.args[0] for mark in item.iter_markers(f"{name}_after")):
                item.add_marker(name)


# Under CI, a test may skip only because of the kind of run that it is in. Each of these runs in another.
EXPECTED_SKIPS = (
    "needs a SparkContext",
    "a broadcast variable has no such limit",
    "classic Spark 3.5 has no tags on the session",
    "the S3 jars are those of Spark 3.5",
    "only in the newest environment",
    "needs Spark 4",
    "collations came with Spark 4",
    # This one is not ours to mend.
    "the model hub did not give",
)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if os.environ.get("CI") and report.skipped and not any(why in str(report.longrepr) for why in EXPECTED_SKIPS):
        report.outcome = "failed"
        report.longrepr = f"this skip is not expected under CI: {report.longrepr}"
    return report


@pytest.fixture(scope="module")
def eager_hashing():
    """For tests of the hashed search itself. Their data is small, and would otherwise always be searched exactly.

    Only a hundred users count as few, and tuning adds no effort beyond the target. This gives the real number.
    """
    from alsh_spark.building import tune
    from alsh_spark.core.tuning import choice

    with pytest.MonkeyPatch.context() as patch:
        real = tune.FEW_USERS
        patch.setattr(tune, "FEW_USERS", 100)
        patch.setattr(choice, "_SPARE_SHARE", -math.inf)
        patch.setattr(choice, "_EXACT_SHARE", -math.inf)
        yield real


@pytest.fixture(scope="session")
def spark(tmp_path_factory):
    with started_session(tmp_path_factory.mktemp("warehouse"), {}) as session:
        yield session


@contextmanager
def started_session(warehouse, more):
    from pyspark.sql import SparkSession

    builder = SparkSession.builder.remote("local[2]") if CONNECT else SparkSession.builder.master("local[2]")
    options = {
        "spark.driver.memory": "2g",
        "spark.driver.extraJavaOptions": f"{QUICK_JVM} -Dderby.stream.error.file={os.devnull}",
        "spark.python.daemon.module": "tests.worker_daemon",
        # These take effect in ANSI mode, which Spark 4 is in and Spark 3.5 is not. So CI tries SQL text both ways.
        "spark.sql.ansi.enforceReservedKeywords": "true",
        "spark.sql.ansi.doubleQuotedIdentifiers": "true",
        "spark.sql.codegen.cache.maxEntries": "2000",
        # Each sort and join would clear a large page, and each query's plan would be printed and kept.
        "spark.buffer.pageSize": "1m",
        "spark.sql.ui.explainMode": "simple",
        "spark.sql.maxPlanStringLength": "200",
        "spark.sql.ui.retainedExecutions": "50",
        "spark.python.sql.dataFrameDebugging.enabled": "false",
        "spark.sql.shuffle.partitions": "2",
        "spark.sql.warehouse.dir": str(warehouse),
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
    }
    if CONNECT:
        options["spark.connect.grpc.binding.address"] = "127.0.0.1"
    session = builder.config(map=options | more).getOrCreate()
    with pytest.MonkeyPatch.context() as patch:
        if CONNECT:
            _refuse_what_serverless_refuses(session, patch)
        else:
            session.sparkContext.setLogLevel("OFF")
        yield session
    session.stop()


CACHING = {}
"""Over Connect, the real methods that are refused below, for a test of a server that allows them."""


def _refuse_what_serverless_refuses(session, patch):
    CACHING.update({name: getattr(type(session.range(1)), name) for name in ("persist", "unpersist")})

    def refuse(*args, **kwargs):
        raise RuntimeError("[NOT_SUPPORTED_WITH_SERVERLESS]")

    for name in ("cache", "persist", "unpersist", "checkpoint", "localCheckpoint"):
        patch.setattr(type(session.range(1)), name, refuse)
    for name in ("createGlobalTempView", "createOrReplaceGlobalTempView"):
        patch.setattr(type(session.range(1)), name, refuse)
    for name in ("cacheTable", "uncacheTable", "clearCache", "isCached", "refreshTable", "refreshByPath"):
        patch.setattr(type(session.catalog), name, refuse)
    patch.setattr(type(session.conf), "set", refuse)
    run_sql = type(session).sql

    def sql(self, text, *args, **kwargs):
        is_refused = text.lstrip().upper().startswith(("CACHE", "UNCACHE", "CLEAR CACHE", "REFRESH", "SET "))
        return refuse() if is_refused else run_sql(self, text, *args, **kwargs)

    patch.setattr(type(session), "sql", sql)


@pytest.fixture
def classic(spark):
    """The SparkContext, for a test of something that Connect does not have."""
    if CONNECT:
        pytest.skip("needs a SparkContext")
    return spark.sparkContext


@pytest.fixture
def cli(spark, capsys):
    """Runs a command in the shared session, and returns its exit code, output and error text."""
    from alsh_spark.cli import main

    def run(*arguments):
        capsys.readouterr()
        try:
            main([str(argument) for argument in arguments])
            code = 0
        except SystemExit as ended:
            code = ended.code
        return code, *capsys.readouterr()

    return run
