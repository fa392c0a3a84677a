"""What is read from the host: its CPU quota, and which of Spark's folders go with the application."""

import os
import uuid

import pytest

from alsh_spark.spark.launcher import machine_cores
from alsh_spark.spark.transport import host_files


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({}, 64),
        ({"cpu.max": "max 100000\n"}, 64),
        ({"cpu.max": "250000 100000\n"}, 3),
        ({"cpu/cpu.cfs_quota_us": "50000\n", "cpu/cpu.cfs_period_us": "100000\n"}, 1),
        ({"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, 64),
    ],
)
def test_a_containers_quota_limits_the_cores(tmp_path, monkeypatch, files, cores):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    assert machine_cores(tmp_path) == cores


@pytest.mark.parametrize(
    ("parent", "is_the_applications"),
    [("spark-local-dir", False), ("spark-local-dir-1", False), ("application_1_0001", True), ("executor-%s", True)],
)
def test_index_files_never_outlive_the_application(tmp_path, monkeypatch, parent, is_the_applications):
    scratch = tmp_path / parent.replace("%s", str(uuid.uuid4())) / f"spark-{uuid.uuid4()}"
    scratch.mkdir(parents=True)
    monkeypatch.setenv("SPARK_LOCAL_DIRS", str(scratch))
    assert host_files.own_folder().parent == (scratch.parent if is_the_applications else scratch)
