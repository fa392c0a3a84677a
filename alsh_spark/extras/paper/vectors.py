"""The vectors that an experiment runs on: every item, and a random sample of the users."""

from dataclasses import dataclass

import numpy as np
from pyspark.sql import functions as F

from alsh_spark.building.check import check
from alsh_spark.core.data.arrays import Matrix, unit_rows
from alsh_spark.core.data.catalogue import Catalogue
from alsh_spark.errors import InputError
from alsh_spark.pipeline import transform
from alsh_spark.reading.request import Request
from alsh_spark.spark.collecting import collect_arrow

Row = dict[str, float | int | str]


@dataclass(frozen=True)
class SampledVectors:
    """Checked vectors, held on the driver."""

    catalogue: Catalogue
    directions: Matrix
    """(users, d) unit vectors in random order. Zero vectors, which rank nothing, are left out."""
    users: int
    """The number of users in the whole input."""

    @classmethod
    def of(cls, request: Request, count: int) -> "SampledVectors":
        """Draw up to `count` users. The settings must ask for the broadcast plan."""
        items, users = check(request)
        (catalogue,) = items.nodes.collect(lambda node: node.catalogue)
        drawn = users.vectors.for_pipeline().orderBy(F.xxhash64(F.lit(request.settings.seed), "id")).limit(count)
        directions = unit_rows(transform.user_vectors(collect_arrow(drawn), items.space))
        directions = directions[np.flatnonzero(directions.any(axis=1))]
        if not len(directions):
            raise InputError("users: there is no user with a vector other than zero.")
        return cls(catalogue, directions, users.count)
