"""Rows reach the driver whole, in as many jobs as its limit calls for."""

import pytest

from alsh_spark.spark import collecting


@pytest.mark.parametrize("partitions", [2, 13])
def test_pieces_hold_every_row_once(spark, partitions):
    rows = collecting.collect_arrow(spark.range(0, 500, 1, partitions), collecting.result_limit(spark))
    assert sorted(rows["id"].to_pylist()) == list(range(500))


def test_an_input_of_many_partitions_is_read_once(spark, classic):
    read = classic.accumulator(0)

    def counted(batches):
        for batch in batches:
            read.add(len(batch))
            yield batch

    frame = spark.range(0, 500, 1, 12).mapInArrow(counted, "id long")
    assert len(collecting.collect_arrow(frame, collecting.result_limit(spark))) == read.value == 500
