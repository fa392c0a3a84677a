"""Peers on all cores, for a catalogue that is too large for the sweep of all of them on one.

Each is built once. It then gets the quickest query setting that reaches the recall: for the users, and for the items
themselves, who may find themselves. Its search is scaled up from 20,000 of them. Reading counts, and writing not.
"""

import argparse
import copy
import math
import time
from pathlib import Path

import numpy as np

from benchmarks.one_core import sweep
from benchmarks.peers import Peer, all_peers, faiss_peer
from benchmarks.tables import best_of_each
from benchmarks.workload import Workload

_K = 10
_TARGET = 0.99
_TIMED_USERS = 20_000


def measure(peer: Peer, jobs: dict[str, Workload], read_seconds: float) -> None:
    """Print a peer's figures for each job. All jobs have the same items."""
    start = time.perf_counter()
    ladders = [list(ladder) for ladder in peer.build(next(iter(jobs.values())).items, _K, math.inf)]
    build_seconds = time.perf_counter() - start
    searches = {setting: search for ladder in ladders for setting, search in ladder}
    built = Peer(peer.name, "", lambda *_: list(map(iter, ladders)))
    for name, job in jobs.items():
        best = best_of_each(sweep(built, job, _K, _TARGET, math.inf), _TARGET)[0]
        users, start = job.users[job.shuffled[:_TIMED_USERS]], time.perf_counter()
        searches[best.setting](users)
        search_seconds = (time.perf_counter() - start) * len(job.users) / len(users)
        print(
            f"{name}, {peer.name} {peer.setting}, {best.setting}: recall {best.recall:.4f}, "
            f"{read_seconds + build_seconds + search_seconds:.0f} s, of which {build_seconds:.0f} to build",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.all_cores", description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument(
        "peers",
        nargs="+",
        help="a name in peers.py with any part of its setting, such as 'ScaNN:0.2', or FAISS's recipe",
    )
    options = parser.parse_args()
    start = time.perf_counter()
    workload = Workload(options.folder)
    read_seconds = time.perf_counter() - start
    self_join = copy.copy(workload)
    self_join.ask_with(workload.item_ids, workload.items)
    for job in (workload, self_join):
        job.recall(job.judged, [np.arange(_K)] * len(job.judged), _K)
    for wanted in options.peers:
        name, _, setting = wanted.partition(":")
        named = (peer for peer in all_peers(workload.items) if peer.name == name and setting in peer.setting)
        measure(next(named, faiss_peer(wanted)), {"users": workload, "similar items": self_join}, read_seconds)


if __name__ == "__main__":
    main()
