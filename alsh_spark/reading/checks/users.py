"""Checking the users and drawing the sample for tuning. Where all rows are valid, one pass does both."""

from dataclasses import dataclass, replace
from functools import partial

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from alsh_spark.config.settings import Settings
from alsh_spark.core.data.pairs import PackedPairs
from alsh_spark.journal import Journal
from alsh_spark.pipeline import PartitionedUsers
from alsh_spark.pipeline.plans.sample import HASH_RANGE, HashSampler, Sample
from alsh_spark.pipeline.transform import without_features
from alsh_spark.reading.checks.counts import PartitionCounts
from alsh_spark.reading.checks.pairs import has_null_ids, sample_packed, sample_pairs
from alsh_spark.reading.checks.vectors import Vectors
from alsh_spark.reading.rules.references import without_null_ids
from alsh_spark.spark.capabilities import run_concurrently
from alsh_spark.spark.collecting import collect_arrow
from alsh_spark.spark.failures import input_changed


@dataclass(frozen=True)
class CheckedUsers:
    """Users whose rows are all valid, with their exclusions and a sample of them."""

    vectors: Vectors
    exclusions: PackedPairs | DataFrame | None
    """The rule `exclude`: packed where that fits, and otherwise as rows of `user` and `item`."""
    counts: PartitionCounts
    sample: Sample
    is_sampled_whole: bool
    """Whether the sample holds every user who is to be searched."""
    drawn: pa.Table
    """The sampled users' own rows, before their exclusions are added."""
    drawn_pairs: dict[str, pa.Table]
    """The sample of `exclude` and of `candidates`, as `sample_pairs` gives it."""
    drawn_share: float

    @property
    def count(self) -> int:
        """The number of users who get a list."""
        return self.counts.rows

    def partitioned(self, seconds_each: float = 0.0) -> PartitionedUsers:
        """Return the rows as the pipeline takes them. Exclusions that are not packed join their `seen` lists."""
        sizes = self.counts.partition_sizes
        users = PartitionedUsers(self.vectors.name, self.vectors.for_pipeline(), sizes, seconds_each)
        if self.exclusions is None or isinstance(self.exclusions, PackedPairs):
            return replace(users, exclusions=self.exclusions)
        return replace(users, frame=with_seen(users.frame, self.exclusions))


def check_users(
    users: Vectors,
    pairs: dict[str, DataFrame],
    packed: PackedPairs | None,
    counts: PartitionCounts,
    dimensions: int,
    settings: Settings,
    users_journal: Journal,
    journal: Journal,
) -> CheckedUsers:
    """Check and sample the users and their `pairs`, of which `exclude` need not be read again if it is `packed`.

    An invalid row is refused, or else it is set aside and the sample is drawn again.
    """
    unread = {name: frame for name, frame in pairs.items() if name != "exclude" or packed is None}
    for is_first_pass in (True, False):
        sampler = HashSampler.of(counts.rows, dimensions, settings.k, settings.seed)
        is_whole = sampler.limit == HASH_RANGE
        rows, has_repeats, all_ids, *samples = run_concurrently(
            users.frame.sparkSession,
            partial(users.draw, dimensions, sampler, counts),
            partial(users.has_repeated_ids, counts),
            partial(_all_ids, users, is_needed=packed is not None and not is_whole),
            *(partial(sample_pairs, frame, users.frame, sampler) for frame in unread.values()),
        )
        drawn_pairs = dict(zip(unread, samples, strict=True))
        has_invalid_users = rows is None or has_repeats
        with_nulls = [name for name, drawn in drawn_pairs.items() if has_null_ids(drawn)]
        if not has_invalid_users and not with_nulls:
            break
        if not is_first_pass:
            raise input_changed(users.name, "invalid rows came and went")
        if has_invalid_users:
            users = users.cleaned(dimensions, users_journal)
            counts = PartitionCounts.of(users.frame)
        unread |= {name: without_null_ids(unread[name], name, journal) for name in with_nulls}

    if packed is not None:
        if packed.has_null_ids:
            # Packing has left them out already. This refuses them, or counts them for the report.
            without_null_ids(pairs["exclude"], "exclude", journal)
        known = rows["id"] if is_whole else all_ids
        drawn_pairs = {"exclude": sample_packed(packed, rows["id"], known, sampler), **drawn_pairs}
    return CheckedUsers(
        vectors=users,
        exclusions=packed or unread.get("exclude"),
        counts=counts,
        sample=Sample.of(rows, drawn_pairs.get("exclude"), sampler),
        is_sampled_whole=is_whole,
        drawn=without_features(rows),
        drawn_pairs=drawn_pairs,
        drawn_share=sampler.limit / HASH_RANGE,
    )


def _all_ids(users: Vectors, is_needed: bool) -> pa.ChunkedArray | None:
    return collect_arrow(users.frame.select("id"))["id"] if is_needed else None


def with_seen(users: DataFrame, exclusions: DataFrame) -> DataFrame:
    """Add the items of each user's exclusions to its `seen` list. This works for any number of pairs."""
    # Grouped in the JVM: handing single pairs to Arrow costs Spark more than this whole shuffle.
    lists = exclusions.groupBy(F.col("user").alias("id")).agg(F.collect_list("item").alias("paired"))
    seen = F.coalesce(F.concat("seen", "paired"), "seen", "paired") if "seen" in users.columns else F.col("paired")
    return users.join(lists, "id", "left").withColumn("seen", seen).drop("paired")
