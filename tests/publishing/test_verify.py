"""The read-back check."""

import pytest

from alsh_spark import OutputError
from alsh_spark.publishing.verify import verify
from alsh_spark.reading.checks import counts


def test_result_with_a_wrong_user_fails_its_check(spark):
    written = spark.createDataFrame(
        [(1, []), (1, [])], "user_id long, recommendations array<struct<item_id: long, score: float>>"
    )
    with pytest.raises(OutputError, match="are not those of the 2 rows that were checked"):
        verify(written, counts.PartitionCounts.of(spark.range(1, 3)), 10, ("user_id", "item_id"))


def test_few_and_many_ids_are_summed_alike(spark, monkeypatch):
    ids = spark.range(-50, 50, 1, 3)
    few = counts.PartitionCounts.of(ids)
    monkeypatch.setattr(counts, "_QUOTA", 4)
    many = counts.PartitionCounts.of(ids)
    assert (few.ids_are_distinct, many.ids_are_distinct) == (True, False)
    assert (many.id_sum, sorted(many.partition_sizes)) == (few.id_sum, sorted(few.partition_sizes))
