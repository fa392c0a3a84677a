import os

import numpy as np
import pytest

from alsh_spark.spark.transport import node_files
from alsh_spark.spark.transport.node_files import NodeFiles


@pytest.fixture(autouse=True)
def executor(tmp_path, monkeypatch):
    def become(name):
        (tmp_path / name).mkdir(exist_ok=True)
        monkeypatch.setenv("SPARK_LOCAL_DIRS", str(tmp_path / name))

    become("first")
    return become


def test_another_executor_of_the_host_finds_a_node_until_it_is_removed(executor):
    files = NodeFiles((NodeFiles(name="a").keep(0, np.arange(3)),), "a")
    executor("second")
    assert (files.load(0).tolist(), files.find(1)) == ([0, 1, 2], None)
    files.remove()
    assert files.load(0) is None


def test_only_idle_files_of_other_nodes_make_room():
    idle, used, own = NodeFiles(), NodeFiles(), NodeFiles()
    for files in (idle, used, own):
        path = files.keep(0, "node")
        if files is not used:
            os.utime(path, (0, 0))
    own.keep(1, "node")
    assert [files.load(0) for files in (idle, used, own)] == [None, "node", "node"]


def test_a_disk_with_little_room_keeps_nothing(monkeypatch, tmp_path):
    monkeypatch.setattr(node_files, "_ROOM_IN_FILES", 2**60)
    files = NodeFiles()
    files.keep(0, "node")
    assert files.load(0) is None and not list(tmp_path.rglob("*.node"))
