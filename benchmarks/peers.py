"""Single-machine libraries, each with the settings that are swept.

A peer is built once per build setting. Building gives ladders of query settings, each from the cheapest up.
"""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from alsh_spark.spark.launcher import machine_cores

CENTRED = "centred "

Search = Callable[[np.ndarray], np.ndarray]
Sweep = Iterator[tuple[str, Search]]


class TooSlow(Exception):
    """Building alone takes longer than another peer needs for the whole job."""


@dataclass(frozen=True)
class Peer:
    """`build(items, k, deadline)` makes the index; the deadline is on `time.perf_counter`."""

    name: str
    setting: str
    build: Callable[[np.ndarray, int, float], list[Sweep]]


def all_peers(items: np.ndarray) -> list[Peer]:
    """Likely winners first, so that hopeless builds can be cut short.

    Subtracting the items' mean changes no ranking. Where that mean is not negligible, each peer is also given it.
    """
    (count, dimensions) = items.shape
    mean = items.mean(axis=0)
    root = round(math.sqrt(count))
    scans = [f"PQ{dimensions // per_code}x4fs,RFlat" for per_code in (2, 1) if dimensions % per_code == 0]
    hashed = [
        *(Peer("FAISS fast scan", recipe, partial(_faiss, recipe)) for recipe in scans),
        *(
            Peer("FAISS IVF", f"IVF{lists},{codes}", partial(_faiss, f"IVF{lists},{codes}"))
            for lists in (root * 3 // 2, 4 * root)
            for codes in (*scans, "Flat")
        ),
        *(
            Peer("IVF-RaBitQ", f"{lists} lists, {bits} bits", partial(_rabitq, lists, bits))
            for lists in (root * 3 // 2, 4 * root)
            for bits in (32, 8)
        ),
        Peer("SymphonyQG", "degree 32", partial(_symphony, 32)),
        *(peer for links, effort in ((16, 40), (16, 100), (32, 100)) for peer in _graphs(links, effort)),
        *(
            Peer("ScaNN", f"{leaves} leaves, threshold {threshold}", partial(_scann, leaves, threshold))
            for leaves, threshold in ((root, math.nan), (root, 0.2), (3 * root, math.nan), (3 * root, 0.2))
        ),
    ]
    is_off_centre = mean @ mean > 0.01 * np.einsum("ij,ij", items, items) / count
    variants = (variant for peer in hashed for variant in ((_centred(peer), peer) if is_off_centre else (peer,)))
    return [Peer("FAISS flat", "", partial(_faiss, "Flat")), Peer("implicit top k", "", _implicit), *variants]


def _centred(peer: Peer) -> Peer:
    return Peer(peer.name, CENTRED + peer.setting, lambda items, *more: peer.build(items - items.mean(axis=0), *more))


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
    """The FAISS index of a setting as the sweep names it, such as "IVF228,Flat, nprobe=8". It ranks as `items` do."""
    recipe, _, query = setting.removeprefix(CENTRED).partition(", ")
    items = items - items.mean(axis=0) if setting.startswith(CENTRED) else items
    return _with_knobs(_faiss_index(recipe or "Flat", items, math.inf), query)


def faiss_peer(recipe: str) -> Peer:
    """The peer of one recipe for FAISS's index factory."""
    return Peer("FAISS", recipe, partial(_faiss, recipe))


def _faiss(recipe: str, items: np.ndarray, k: int, deadline: float) -> list[Sweep]:
    import faiss

    index = _faiss_index(recipe, items, deadline)

    def sweep(settings: Iterable[str]) -> Sweep:
        return ((knobs, lambda users, knobs=knobs: _with_knobs(index, knobs).search(users, k)[1]) for knobs in settings)

    if recipe == "Flat":
        return [sweep([""])]
    if recipe.startswith("HNSW"):
        return [sweep(f"efSearch={breadth}" for breadth in _ladder(k, 4096))]
    if recipe.startswith("PQ"):
        return [sweep(f"k_factor={factor}" for factor in _ladder(2, 400))]
    probes = _ladder(4, faiss.extract_index_ivf(index).nlist)
    factors = [f" k_factor={factor}" for factor in (3, 6, 20, 80)] if recipe.endswith("RFlat") else [""]
    return [sweep([f"nprobe={count}{factor}" for count in probes]) for factor in factors]


def _faiss_index(recipe: str, items: np.ndarray, deadline: float) -> Any:
    import faiss

    factory, _, effort = recipe.partition(" efConstruction=")
    index = faiss.index_factory(items.shape[1], factory, faiss.METRIC_INNER_PRODUCT)
    if effort:
        index.hnsw.efConstruction = int(effort)
    if not index.is_trained:
        lists = faiss.extract_index_ivf(index).nlist if recipe.startswith("IVF") else 0
        index.train(items[np.random.default_rng(0).permutation(len(items))[: max(10_000, 40 * lists)]])
    _add_in_time(index.add, items, deadline if effort else math.inf)
    return index


def _with_knobs(index: Any, knobs: str) -> Any:
    import faiss

    for name, _, value in (knob.partition("=") for knob in knobs.split()):
        owner = index.hnsw if name == "efSearch" else faiss.extract_index_ivf(index) if name == "nprobe" else index
        setattr(owner, name, int(value))
    return index


def _hnswlib(links: int, effort: int, items: np.ndarray, k: int, deadline: float) -> list[Sweep]:
    import hnswlib

    index = hnswlib.Index("ip", items.shape[1])
    index.init_index(len(items), M=links, ef_construction=effort)
    index.set_num_threads(machine_cores())
    _add_in_time(index.add_items, items, deadline)

    def search(breadth: int, users: np.ndarray) -> np.ndarray:
        index.set_ef(breadth)
        return index.knn_query(users, k)[0].astype(np.int64)

    return [((f"ef={breadth}", partial(search, breadth)) for breadth in _ladder(k, 4096))]


def _scann(leaves: int, threshold: float, items: np.ndarray, k: int, deadline: float) -> list[Sweep]:
    import scann

    builder = scann.scann_ops_pybind.builder(items, k, "dot_product")
    builder.set_n_training_threads(machine_cores())
    builder = builder.tree(leaves, leaves, training_sample_size=max(20_000, 40 * leaves))
    index = builder.score_ah(2, anisotropic_quantization_threshold=threshold).reorder(10 * k).build()
    search_all = index.search_batched if machine_cores() == 1 else index.search_batched_parallel

    def search(probes: int, reordered: int, users: np.ndarray) -> np.ndarray:
        return search_all(users, k, reordered, probes)[0].astype(np.int64)

    return [
        iter([(f"search {probes}, reorder {more}", partial(search, probes, more)) for probes in _ladder(2, leaves)])
        for more in (6 * k, 20 * k, 200 * k)
    ]


def _rabitq(lists: int, bits: int, items: np.ndarray, k: int, deadline: float) -> list[Sweep]:
    """With 32 bits, one-bit codes pick the candidates and the float vectors rank them."""
    import rabitqlib

    index = rabitqlib.IvfIndex(items.shape[1], lists, nbits=bits, metric="ip", seed=0)
    index.train(
        items[np.random.default_rng(0).permutation(len(items))[: max(10_000, 40 * lists)]], num_threads=machine_cores()
    )
    index.add(items, num_threads=machine_cores(), fast_quantization=True)

    def search(probes: int, users: np.ndarray) -> np.ndarray:
        return index.search(users, k, probes, num_threads=machine_cores())[0]

    return [((f"nprobe={probes}", partial(search, probes)) for probes in _ladder(4, lists))]


def _symphony(degree: int, items: np.ndarray, k: int, deadline: float) -> list[Sweep]:
    import rabitqlib

    index = rabitqlib.SymqgIndex(items.shape[1], max_degree=degree, metric="ip", seed=0)
    index.add(items, num_threads=machine_cores())

    def search(breadth: int, users: np.ndarray) -> np.ndarray:
        return index.search(users, k, breadth, num_threads=machine_cores())[0]

    return [((f"ef={breadth}", partial(search, breadth)) for breadth in _ladder(k, 4096))]


def _implicit(items: np.ndarray, k: int, deadline: float) -> list[Sweep]:
    from implicit.cpu.topk import topk

    return [iter([("", lambda users: topk(items, users, k, num_threads=machine_cores())[0])])]
