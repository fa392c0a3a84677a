"""Vectors in which a few users are unlike the rest. Each function returns users, items and the rows of those few."""

import numpy as np

DIMENSIONS = 48


def unit(vectors):
    return (vectors / np.linalg.norm(vectors, axis=1, keepdims=True)).astype(np.float32)


def _topics(rng, users, items):
    centres = unit(rng.standard_normal((40, DIMENSIONS)) / np.arange(1, DIMENSIONS + 1) ** 0.7)
    noise = 1 / np.arange(1, DIMENSIONS + 1) ** 0.7

    def side(count):
        return unit(
            centres[rng.integers(40, size=count)] + 0.7 * unit(rng.standard_normal((count, DIMENSIONS)) * noise)
        )

    return side(users), side(items)


def _replaced(rng, vectors, others):
    rows = rng.choice(len(vectors), len(others), replace=False)
    vectors[rows] = others
    return rows


def other_market(rng, users, items, size):
    """Their tastes, and some items, lie in the columns where the others have least."""
    user_vectors, item_vectors = _topics(rng, users, items)
    basis = np.eye(DIMENSIONS)[-12:]
    _replaced(rng, item_vectors, unit(rng.standard_normal((items // 25, 12)) @ basis))
    return user_vectors, item_vectors, _replaced(rng, user_vectors, unit(rng.standard_normal((size, 12)) @ basis))


def niches(rng, users, items, size):
    """They like topics that have fewer items than a cell."""
    user_vectors, item_vectors = _topics(rng, users, items)
    centres = unit(rng.standard_normal((5, DIMENSIONS)))

    def near(count):
        return unit(centres[np.arange(count) % 5] + 0.5 * unit(rng.standard_normal((count, DIMENSIONS))))

    _replaced(rng, item_vectors, near(60))
    return user_vectors, item_vectors, _replaced(rng, user_vectors, near(size))


def aimless(rng, users, items, size):
    """Their vectors are short, and point anywhere."""
    user_vectors, item_vectors = _topics(rng, users, items)
    others = 0.05 * unit(rng.standard_normal((size, DIMENSIONS)))
    return user_vectors, item_vectors, _replaced(rng, user_vectors, others)


def collectors(rng, users, items, size):
    """Each is a usual user with a weak taste of its own, for which six items have been made to just enter its list."""
    user_vectors, item_vectors = _topics(rng, users, items)
    item_vectors *= rng.lognormal(0, 0.25, (items, 1)).astype(np.float32)
    rows, own_items = rng.permutation(users)[:size], rng.permutation(items)[: 6 * size].reshape(size, 6)
    tastes = unit(rng.standard_normal((size, DIMENSIONS)) * (np.arange(DIMENSIONS) >= 20))
    made = unit(user_vectors[rows] + 1.2 * tastes)[:, None] + 0.01 * rng.standard_normal((size, 6, DIMENSIONS))
    user_vectors[rows] = unit(user_vectors[rows] + 0.55 * tastes)
    to_beat = np.sort(user_vectors[rows] @ item_vectors.T)[:, -4]
    item_vectors[own_items] = made * (to_beat[:, None] / np.einsum("ud,uid->ui", user_vectors[rows], made))[..., None]
    return user_vectors, item_vectors, rows


KINDS = {"other market": other_market, "niches": niches, "aimless": aimless}
