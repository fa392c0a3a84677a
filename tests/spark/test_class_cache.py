"""The cache of Java classes is made on the second run, and is never taken from a place that others can write."""

import os
import subprocess
import sys

import pytest
from pyspark import SparkContext

from alsh_spark.spark import class_cache

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")

# The last line is the JVM's own word on whether it has mapped the archive.
COMMAND = """
from alsh_spark.spark.session import session
with session(None, verbose=False, is_short=True) as spark:
    print(".jsa" in open(f"/proc/{spark.sparkContext._gateway.proc.pid}/maps").read().replace("classes.jsa", ""))
"""


@pytest.fixture
def cache(tmp_path, monkeypatch):
    for name in (class_cache.SWITCH, *class_cache._CLASS_PATH_VARIABLES):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(SparkContext, "_gateway", None)
    return tmp_path / "alsh-spark"


def own_environment():
    return {name: value for name, value in os.environ.items() if "JAVA_O" not in name and "SPARK_" not in name}


def planted(cache):
    """An archive that passes its checksum."""
    class_cache.java_options()
    (mark,) = cache.iterdir()
    mark.write_bytes(b"classes" * 1000)
    return mark.rename(class_cache._checked_name(mark.with_suffix(""), mark))


@pytest.mark.process
@pytest.mark.thorough
def test_the_second_run_writes_the_archive_and_the_third_maps_it(cache):
    def maps_an_archive():
        done = subprocess.run([sys.executable, "-c", COMMAND], env=own_environment(), capture_output=True, check=True)
        return done.stdout

    assert class_cache.java_options() == ""
    assert maps_an_archive() == b"False\n"
    assert [path.suffix for path in cache.iterdir()] == [".jsa"]
    assert maps_an_archive() == b"True\n"


@pytest.mark.parametrize("opened", ["the folder", "its parent"])
def test_an_archive_that_others_could_replace_is_not_used(cache, opened):
    planted(cache)
    assert "SharedArchiveFile" in class_cache.java_options()
    (cache if opened == "the folder" else cache.parent).chmod(0o777)
    assert class_cache.java_options() == ""


@pytest.mark.parametrize("harm", [lambda data: data[:-1], lambda data: data.replace(b"c", b"d", 1)], ids=["cut", "bit"])
def test_a_damaged_archive_is_dropped(cache, harm):
    archive = planted(cache)
    archive.write_bytes(harm(archive.read_bytes()))
    assert (class_cache.java_options(), archive.exists()) == ("", False)


def test_no_archive_is_made_on_a_full_disk_or_by_an_old_java(cache, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(class_cache, "_FREE_BYTES_TO_WRITE", 2**62)
        assert [class_cache.java_options() for _ in range(2)] == ["", ""]
    java = tmp_path / "bin" / "java"
    java.parent.mkdir()
    java.write_text("#!/bin/sh\necho 'bool UseSharedSpaces = true'\n")
    java.chmod(0o755)
    monkeypatch.setenv("JAVA_HOME", str(tmp_path))
    assert [class_cache.java_options() for _ in range(2)] == ["", ""]


@pytest.mark.process
@pytest.mark.thorough
def test_a_jvm_that_will_not_start_with_the_cache_starts_without_it(cache):
    archive = planted(cache)
    refusing = "from alsh_spark.spark import class_cache; class_cache._QUIET += ' -Xshare:on'"
    done = subprocess.run([sys.executable, "-c", refusing + COMMAND], env=own_environment(), capture_output=True)
    assert (done.returncode, done.stdout, done.stderr, archive.exists()) == (0, b"False\n", b"", False)
