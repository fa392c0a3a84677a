"""Norm order: no hashing, for vectors with no structure to exploit.

One bucket holds every item, longest first. A user stops once `kth_score > z * |q| * |x|`.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from alsh_spark.core.data.arrays import Array
from alsh_spark.core.data.buckets import Buckets
from alsh_spark.core.data.catalogue import ROUNDING, Catalogue
from alsh_spark.core.data.queries import Queries
from alsh_spark.core.data.topk import items_of, scores_of
from alsh_spark.core.methods.trial import Option, Trial, sample_mean
from alsh_spark.core.search import guard
from alsh_spark.core.search.node import Node
from alsh_spark.core.search.scoring import Scorer, tile_edges
from alsh_spark.core.search.tables import Tables


@dataclass(frozen=True)
class NormOrder(Tables):
    """The one bucket, and z. The search is exact at z = 1."""

    name = "norm order"
    z: float

    @classmethod
    def build(cls, catalogue: Catalogue, z: float) -> "NormOrder":
        """Put every item in bucket 0 of table 0."""
        return cls(Buckets.of([(0, 0, catalogue.by_norm)]), z)

    @property
    def cannot_miss(self) -> bool:
        return self.z == 1

    def probe(self, scorer: Scorer, rows: Array) -> Array:
        scorer.scan_by_norm(rows, self.buckets.members[0], self.z * ROUNDING)
        if scorer.signals is not None:
            keys = scorer.best.keys[rows]
            norms = scorer.catalogue.norms.take(items_of(keys), mode="clip") * scorer.queries.lengths[rows, None]
            scorer.signals[rows, guard.NEAR_THE_LIMIT] = guard.mean_need(keys, scores_of(keys[:, -1:]), norms)
        return rows[:0]

    def exploded_again(self, catalogue: Catalogue, numbers: Array, k: int) -> "NormOrder":
        return replace(self, buckets=self.build(catalogue, self.z).buckets)

    def query_buckets(self, queries: Queries) -> tuple[Array, Array, Array]:
        zeros = np.zeros(len(queries), np.int64)
        return np.arange(len(queries)), zeros, zeros

    def tuned_values(self) -> dict[str, Any]:
        return {"z": self.z}


def option(trial: Trial) -> Option:
    """Return norm order as an option, by working out where each sample user would stop at each z."""
    catalogue = trial.catalogue
    steps = trial.z_steps()
    edges = tile_edges(len(catalogue.by_norm), trial.settings.k)
    longest = catalogue.norms[catalogue.by_norm[edges[:-1]]].astype(np.float64) * ROUNDING
    depths = np.stack([np.searchsorted(-z * longest, -trial.thresholds, side="right") for z in steps], axis=1)
    depths = np.maximum(depths, 1)
    tiles = np.searchsorted(edges, catalogue.norm_ranks()[trial.answers], side="right") - 1
    needed = (depths[:, None, :] <= tiles[:, :, None]).sum(axis=2)
    costs = sample_mean(np.asarray(trial.costs.pairs(edges[depths]) + trial.costs.visits(depths)))
    return Option(steps, needed, costs, _build, ends_exact=True)


def _build(node: Node, z: float) -> NormOrder:
    return NormOrder.build(node.catalogue, z)
