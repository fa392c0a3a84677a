"""An outage is never blamed on the data."""

import errno
import os

import pyarrow as pa
import pytest

import alsh_spark
from alsh_spark.publishing import change
from alsh_spark.reading.files.whole import reading
from alsh_spark.spark.failures import error_summary, is_outage, is_unreadable_file


@pytest.mark.parametrize(
    "error",
    [
        MemoryError(),
        pa.ArrowMemoryError("malloc of size 64 failed"),
        OSError(errno.ENOSPC, os.strerror(errno.ENOSPC)),
        OSError(errno.EIO, os.strerror(errno.EIO)),
    ],
    ids=repr,
)
def test_an_outage_while_a_file_is_decoded_stays_what_it_is(error):
    with pytest.raises(type(error)), reading("parquet", "items", "a.parquet"):
        raise error


def test_a_read_that_lost_the_network_is_no_fault_of_the_file():
    said = "[FAILED_READ_FILE.NO_HINT] Encountered error while reading file s3a://b/a.parquet.\nCaused by: "
    assert is_unreadable_file(RuntimeError(said + "java.io.IOException: can not read class PageHeader"))
    lost = RuntimeError(said + "java.net.SocketTimeoutException: Read timed out")
    assert is_outage(lost) and not is_unreadable_file(lost)


def test_a_summary_gives_the_cause_and_no_line_of_the_plan():
    refused = "[DATATYPE_MISMATCH] Cannot resolve x < y"
    assert (
        error_summary(RuntimeError(f"{refused}\nJoin LeftOuter\n:- Project\n:  +- Range (1, 5)\n: +- Scan")) == refused
    )
    from_java = "An error occurred while calling o1.save.\n: java.io.IOException: Mkdirs failed\n\tat a.B.c(B.java:1)"
    assert error_summary(RuntimeError(from_java)) == "java.io.IOException: Mkdirs failed"


@pytest.mark.thorough
def test_an_outage_while_the_last_result_is_read_does_not_open_the_gates(tiny, tmp_path, monkeypatch):
    def fail(*_):
        raise MemoryError

    alsh_spark.publish(tiny.users, tiny.items, output=tmp_path / "out")
    monkeypatch.setattr(change.Figures, "of_earlier", fail)
    with pytest.raises(MemoryError):
        alsh_spark.publish(tiny.users.limit(1), tiny.items, output=tmp_path / "out", overwrite=True, max_shrink=0.1)
