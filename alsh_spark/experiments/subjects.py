"""The vectors that an experiment runs on: every item, and a random sample of the users."""

from dataclasses import dataclass

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from alsh_spark.core.arrays import Matrix, unit_rows
from alsh_spark.core.catalogue import Catalogue
from alsh_spark.errors import InputError
from alsh_spark.io.faults import Ledger
from alsh_spark.pipeline import transform
from alsh_spark.pipeline.actions import collect_arrow
from alsh_spark.pipeline.plans import Broadcast
from alsh_spark.request import Request, inspect
from alsh_spark.settings import Settings

Row = dict[str, float | int | str]


@dataclass(frozen=True)
class Subjects:
    """Checked vectors, on the driver."""

    catalogue: Catalogue
    directions: Matrix
    """Unit vectors of users in random order. Zero vectors, which rank nothing, are left out."""
    users: int
    """How many users there are in all."""

    @classmethod
    def of(cls, users: DataFrame, items: DataFrame, count: int, settings: Settings, ledger: Ledger) -> "Subjects":
        """Draw up to `count` users. `settings` must ask for the broadcast plan."""
        request = Request.of("items", users, items, (None, None, None), settings, ledger)
        shelf, audience = inspect(request, settings, ledger)
        assert isinstance(shelf.nodes, Broadcast)
        drawn = audience.users.in_float32().orderBy(F.xxhash64(F.lit(settings.seed), "id")).limit(count)
        directions = unit_rows(transform.user_vectors(collect_arrow(drawn), shelf.space))
        directions = directions[np.flatnonzero(directions.any(axis=1))]
        if not len(directions):
            raise InputError("users: there is no user with a vector other than zero.")
        return cls(shelf.nodes.node.catalogue, directions, sum(audience.partition_sizes))
