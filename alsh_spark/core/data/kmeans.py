"""A small k-means (Lloyd's algorithm), with which the fitted hashes find their centres."""

from itertools import pairwise

import numpy as np

from alsh_spark.core.data.arrays import Array, Matrix, run_offsets, unit_rows


def nearest(points: Matrix, centres: Matrix, spherical: bool) -> tuple[Array, Array]:
    """Return each point's nearest centre, and its inner product with that centre.

    Args:
        points: (n, d).
        centres: (centres, d).
        spherical: whether nearest means the largest inner product, and not the smallest distance.
    """
    labels = np.empty(len(points), np.int32)
    products = np.empty(len(points), np.float32)
    halves = np.einsum("ij,ij->i", centres, centres) / 2
    step = max(128, 2**17 // len(centres))
    for start in range(0, len(points), step):
        closeness = points[start : start + step] @ centres.T
        if not spherical:
            closeness -= halves
        best = closeness.argmax(axis=1)
        labels[start : start + step] = best
        products[start : start + step] = closeness[np.arange(len(best)), best]
    return labels, products if spherical else products + halves[labels]


def means(points: Matrix, labels: Array) -> Matrix:
    """Return the mean point of each label that occurs, in the order of the labels."""
    order = np.argsort(labels, kind="stable")
    edges = run_offsets(labels[order]).tolist()
    runs = pairwise(edges)
    return np.stack([points[order[start:end]].mean(axis=0) for start, end in runs])


def fit_directions(points: Matrix, count: int, rounds: int, rng: np.random.Generator, fewest: int) -> Matrix:
    """Return at most `count` unit centres after some rounds of k-means, each the mean of `fewest` points or more.

    There must be that many points for each of the `count`.
    """
    centres = points[rng.permutation(len(points))[:count]]
    for _ in range(rounds):
        labels = nearest(points, centres, spherical=True)[0]
        centres = unit_rows(means(points, labels))
    sizes = np.bincount(labels)
    return centres[sizes[sizes > 0] >= fewest]
