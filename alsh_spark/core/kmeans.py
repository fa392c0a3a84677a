"""Lloyd's k-means, as much of it as fitting a hash needs."""

from itertools import pairwise

import numpy as np

from alsh_spark.core.arrays import Array, Matrix, run_offsets, unit_rows


def nearest(points: Matrix, centres: Matrix, spherical: bool) -> tuple[Array, Array]:
    """Each point's centre and its inner product with it, by angle or else by distance."""
    labels, products = np.empty(len(points), np.int32), np.empty(len(points), np.float32)
    halves = np.einsum("ij,ij->i", centres, centres) / 2
    step = max(64, 2**17 // len(centres))
    for start in range(0, len(points), step):
        closeness = points[start : start + step] @ centres.T
        if not spherical:
            closeness -= halves
        best = closeness.argmax(axis=1)
        labels[start : start + step] = best
        products[start : start + step] = closeness[np.arange(len(best)), best]
    return labels, products if spherical else products + halves[labels]


def means(points: Matrix, labels: Array) -> Matrix:
    """The mean point of each label that occurs, in label order."""
    order = np.argsort(labels, kind="stable")
    edges = run_offsets(labels[order]).tolist()
    runs = pairwise(edges)
    return np.stack([points[order[start:end]].mean(axis=0) for start, end in runs])


def fit_centres(points: Matrix, count: int, rounds: int, spherical: bool, rng: np.random.Generator) -> Matrix:
    """At most `count` centres: those that end up with no point are dropped."""
    centres = points[rng.permutation(len(points))[:count]]
    for _ in range(rounds):
        centres = means(points, nearest(points, centres, spherical)[0])
        if spherical:
            centres = unit_rows(centres)
    return centres
