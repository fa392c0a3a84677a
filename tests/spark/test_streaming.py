import threading

import pyarrow as pa
import pytest

from alsh_spark.spark.transport.streaming import reading_while_stalled

BATCHES = [pa.record_batch([[number]], names=["number"]) for number in range(5)]


def test_stalled_write_has_the_input_read_and_loses_no_batch():
    was_read = threading.Event()

    def batches():
        yield from BATCHES
        was_read.set()

    results = reading_while_stalled(iter, batches(), patience=0.01)
    first = next(results)
    assert was_read.wait(10)
    assert [first, *results] == BATCHES


def test_error_met_while_reading_ahead_is_raised_after_the_batches_before_it():
    has_failed = threading.Event()

    def batches():
        yield from BATCHES[:2]
        has_failed.set()
        raise OSError("the connection was reset")

    results = reading_while_stalled(iter, batches(), patience=0.01)
    next(results)
    assert has_failed.wait(10)
    assert next(results) == BATCHES[1]
    with pytest.raises(OSError, match="reset"):
        next(results)


def test_quick_writes_read_nothing_ahead():
    batches = iter(BATCHES)
    assert next(reading_while_stalled(iter, batches)) == BATCHES[0]
    assert list(batches) == BATCHES[1:]
