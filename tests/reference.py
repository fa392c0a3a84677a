"""Test data, and the right answers by float64 brute force."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from alsh_spark.config.gates import Gates
from alsh_spark.config.settings import Settings
from alsh_spark.engine.run import run
from alsh_spark.journal import gated


def searched(sources, ignore_warnings=(), **values):
    """The job's own result, for a test that looks behind the public functions."""
    with gated(Gates.of({"ignore_warnings": ignore_warnings})) as journal:
        return run(journal, sources, Settings.of(values))


def factors(users, items, dimensions=12, seed=0, unit_items=False):
    """Clustered vectors with uneven lengths, like those of a real model."""
    rng = np.random.default_rng(seed)
    centres = rng.standard_normal((20, dimensions))

    def side(count):
        vectors = centres[rng.integers(20, size=count)] + 0.5 * rng.standard_normal((count, dimensions))
        return vectors / np.linalg.norm(vectors, axis=1, keepdims=True), rng.lognormal(0, 0.5, (count, 1))

    (user_directions, user_norms), (item_directions, item_norms) = side(users), side(items)
    item_vectors = item_directions if unit_items else item_directions * item_norms
    return (user_directions * user_norms).astype(np.float32), item_vectors.astype(np.float32)


def true_scores(users, items, allowed=None):
    scores = users.astype(np.float64) @ items.astype(np.float64).T
    return scores if allowed is None else np.where(allowed, scores, -np.inf)


def best_lists(scores, k):
    """Each row's (column, score) pairs, best first and ties by column."""
    order = np.argsort(-scores, axis=1, kind="stable")[:, :k]
    return [[(int(i), row[i]) for i in best if row[i] > -np.inf] for row, best in zip(scores, order, strict=True)]


def assert_promises(lists, scores, k):
    """Check what every method promises of lists of (column, score), and return each list's recall."""
    assert len(lists) == len(scores)
    recalls = []
    for found, row, best in zip(lists, scores, best_lists(scores, k), strict=True):
        items = [item for item, _ in found]
        assert len(set(items)) == len(items) == len(best)
        assert found == sorted(found, key=lambda pair: (-pair[1], pair[0]))
        if not best:
            recalls.append(1.0)
            continue
        slack = 1e-5 * np.abs(row[np.isfinite(row)]).max()
        assert np.abs(np.array([score for _, score in found]) - row[items]).max() <= slack
        recalls.append(np.mean(row[items] >= best[-1][1] - slack / 10))
    return np.array(recalls)


def assert_hashed(report):
    """Check that a job's lists rest on its hash. One whose hash fails is searched exactly, and is right too."""
    recall = report["recall"]
    assert not recall["is_exact"]
    assert recall["users_in_the_mean"] >= recall["audited_users"] / 4


def vector_table(vectors, ids=None, **columns):
    ids = np.arange(len(vectors)) if ids is None else ids
    features = pa.array(list(np.asarray(vectors, np.float32)), pa.list_(pa.float32()))
    return pa.table({"id": ids, "features": features, **columns})


def write_table(table, folder, parts=2):
    folder.mkdir(parents=True)
    size = -(-len(table) // parts)
    for part in range(parts):
        pq.write_table(table.slice(part * size, size), folder / f"part-{part}.parquet")
    return str(folder)


def lists_of(rows):
    """{id: [(id, score), ...]} of a result's DataFrame or folder, in which no id may repeat."""
    if hasattr(rows, "collect"):
        pairs = [(row[0], [tuple(pair) for pair in row[1]]) for row in rows.collect()]
    else:
        table = [list(row.values()) for row in pq.read_table(rows).to_pylist()]
        pairs = [(key, [tuple(pair.values()) for pair in listed]) for key, listed in table]
    assert len(dict(pairs)) == len(pairs)
    return dict(sorted(pairs))


def same_lists(first, second):
    """Whether two results agree, apart from float32 rounding and so from the choice among equal scores."""
    if first.keys() != second.keys():
        return False
    scores = ([score for pairs in lists.values() for _, score in pairs] for lists in (first, second))
    return np.allclose(*scores, rtol=1e-5, atol=1e-6)


def ids_of(rows):
    return {key: [pair[0] for pair in pairs] for key, pairs in lists_of(rows).items()}


def under_quota(scores, categories, limit):
    """The scores, with -inf for the items that the greedy order passes over."""
    kept = np.full(scores.shape, -np.inf)
    for row, order in enumerate(np.argsort(-scores, axis=1, kind="stable")):
        for category in np.unique(categories):
            best = order[categories[order] == category][:limit]
            kept[row, best] = scores[row, best]
    return kept


def greedy_lists(scores, k, cap=None, tags=None, quota=None):
    """Each row's columns when all pairs are given out by falling score. `tags` is (items, categories) of booleans."""
    lists, room = [[] for _ in scores], np.full(scores.shape[1], cap or len(scores))
    for place in np.argsort(-scores, axis=None, kind="stable")[: np.isfinite(scores).sum()]:
        row, column = divmod(int(place), scores.shape[1])
        if len(lists[row]) < k and room[column] and (tags is None or tags[[*lists[row], column]].sum(0).max() <= quota):
            lists[row].append(column)
            room[column] -= 1
    return lists


def varied(pool, scores, items, k, diversity):
    """Maximal marginal relevance among a `pool` of columns, best first."""
    directions = items / np.maximum(np.linalg.norm(items, axis=1, keepdims=True), 1e-30)
    chosen, left = pool[:1], pool[1:]

    def gain(item):
        relevance = (scores[item] - scores[pool[-1]]) / max(scores[pool[0]] - scores[pool[-1]], 1e-300)
        return (1 - diversity) * relevance - diversity * (directions[chosen] @ directions[item]).max()

    while left and len(chosen) < k:
        chosen.append(max(left, key=gain))
        left.remove(chosen[-1])
    return chosen
