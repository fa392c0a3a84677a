"""Single-machine libraries, each with the settings that are swept.

A peer is built once per build setting. Building yields the query settings, from the cheapest up.
"""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

Search = Callable[[np.ndarray], np.ndarray]
Sweep = Iterator[tuple[str, Search]]


class TooSlow(Exception):
    """Building alone takes longer than another peer needs for the whole job."""


@dataclass(frozen=True)
class Peer:
    """`build(items, k, deadline)` makes the index; the deadline is on `time.perf_counter`."""

    name: str
    setting: str
    build: Callable[[np.ndarray, int, float], Sweep]


def all_peers(items: int, dimensions: int) -> list[Peer]:
    """Likely winners first, so that hopeless builds can be cut short."""
    root = round(math.sqrt(items))
    fast_scan = f"PQ{dimensions // 2 if dimensions % 2 == 0 else dimensions}x4fs,RFlat"
    return [
        Peer("FAISS flat", "", partial(_faiss, "Flat")),
        Peer("implicit top k", "", _implicit),
        *(
            Peer("ScaNN", f"{leaves} leaves, threshold {threshold}", partial(_scann, leaves, threshold))
            for leaves, threshold in ((root, math.nan), (root, 0.2), (3 * root, math.nan))
        ),
        *(
            Peer("FAISS IVF", recipe, partial(_faiss, recipe))
            for lists in (root, 4 * root)
            for recipe in (f"IVF{lists},Flat", f"IVF{lists},{fast_scan}")
        ),
        *(peer for links, effort in ((16, 40), (16, 100), (32, 100)) for peer in _graphs(links, effort)),
    ]


def _graphs(links: int, effort: int) -> list[Peer]:
    recipe = f"HNSW{links} efConstruction={effort}"
    return [
        Peer("FAISS HNSW", recipe, partial(_faiss, recipe)),
        Peer("hnswlib", f"M={links} efConstruction={effort}", partial(_hnswlib, links, effort)),
    ]


def _ladder(first: int, last: int) -> list[int]:
    """Settings about 1.3 times apart, so that none overshoots the target by much."""
    return sorted({min(last, round(first * 1.3**step)) for step in range(40)})


def _add_in_time(add: Callable[[np.ndarray], None], items: np.ndarray, deadline: float) -> None:
    start = time.perf_counter()
    for done in range(10_000, len(items) + 10_000, 10_000):
        add(items[done - 10_000 : done])
        # A graph's later items cost more than its first, so this projection is in the peer's favour.
        if start + (time.perf_counter() - start) * max(1, len(items) / done) > deadline:
            raise TooSlow


def tuned_faiss(items: np.ndarray, setting: str) -> Any:
    """The FAISS index of a setting as the sweep names it, such as "IVF228,Flat, nprobe=8"."""
    recipe, _, query = setting.partition(", ")
    index = _faiss_index(recipe or "Flat", items, math.inf)
    return _with_breadth(index, int(query.partition("=")[2])) if query else index


def _faiss(recipe: str, items: np.ndarray, k: int, deadline: float) -> Sweep:
    import faiss

    index = _faiss_index(recipe, items, deadline)
    if recipe == "Flat":
        return iter([("", lambda users: index.search(users, k)[1])])

    def search(breadth: int, users: np.ndarray) -> np.ndarray:
        return _with_breadth(index, breadth).search(users, k)[1]

    if recipe.startswith("HNSW"):
        return ((f"efSearch={breadth}", partial(search, breadth)) for breadth in _ladder(k, 4096))
    lists = faiss.extract_index_ivf(index).nlist
    return ((f"nprobe={probes}", partial(search, probes)) for probes in _ladder(2, lists))


def _faiss_index(recipe: str, items: np.ndarray, deadline: float) -> Any:
    import faiss

    factory, _, effort = recipe.partition(" efConstruction=")
    index = faiss.index_factory(items.shape[1], factory, faiss.METRIC_INNER_PRODUCT)
    if effort:
        index.hnsw.efConstruction = int(effort)
    if not index.is_trained:
        training = max(20_000, 40 * faiss.extract_index_ivf(index).nlist)
        index.train(items[np.random.default_rng(0).permutation(len(items))[:training]])
    _add_in_time(index.add, items, deadline if effort else math.inf)
    return index


def _with_breadth(index: Any, breadth: int) -> Any:
    import faiss

    if hasattr(index, "hnsw"):
        index.hnsw.efSearch = breadth
    else:
        faiss.extract_index_ivf(index).nprobe = breadth
    if hasattr(index, "k_factor"):
        index.k_factor = max(4, min(200, breadth / 2))
    return index


def _hnswlib(links: int, effort: int, items: np.ndarray, k: int, deadline: float) -> Sweep:
    import hnswlib

    index = hnswlib.Index("ip", items.shape[1])
    index.init_index(len(items), M=links, ef_construction=effort)
    index.set_num_threads(1)
    _add_in_time(index.add_items, items, deadline)

    def search(breadth: int, users: np.ndarray) -> np.ndarray:
        index.set_ef(breadth)
        return index.knn_query(users, k)[0].astype(np.int64)

    return ((f"ef={breadth}", partial(search, breadth)) for breadth in _ladder(k, 4096))


def _scann(leaves: int, threshold: float, items: np.ndarray, k: int, deadline: float) -> Sweep:
    import scann

    builder = scann.scann_ops_pybind.builder(items, k, "dot_product")
    builder.set_n_training_threads(1)
    builder = builder.tree(leaves, leaves, training_sample_size=max(20_000, 40 * leaves))
    index = builder.score_ah(2, anisotropic_quantization_threshold=threshold).reorder(10 * k).build()

    def search(probes: int, reordered: int, users: np.ndarray) -> np.ndarray:
        return index.search_batched(users, k, reordered, probes)[0].astype(np.int64)

    steps = ((probes, min(2000, max(3 * k, 4 * probes))) for probes in _ladder(2, leaves))
    return ((f"search {probes}, reorder {more}", partial(search, probes, more)) for probes, more in steps)


def _implicit(items: np.ndarray, k: int, deadline: float) -> Sweep:
    from implicit.cpu.topk import topk

    return iter([("", lambda users: topk(items, users, k, num_threads=1)[0])])
