"""FAISS's best setting on all cores, for a catalogue that is too large for the sweep of all peers on one.

    python -m benchmarks.faiss_sweep FOLDER RECIPE [RECIPE ...]

The setting that it prints last is for `python -m benchmarks --faiss`.
"""

import argparse
import math
from pathlib import Path

import numpy as np

from benchmarks.one_core import sweep
from benchmarks.peers import faiss_peer
from benchmarks.tables import best_of_each
from benchmarks.workload import Result, Workload

_K = 10
_TARGET = 0.99


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.faiss_sweep", description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("recipes", nargs="+", help="for FAISS's index factory, such as IVF2048,PQ192x4fs,RFlat")
    options = parser.parse_args()
    workload = Workload(options.folder)
    workload.recall(workload.judged, [np.arange(_K)] * len(workload.judged), _K)
    results: list[Result] = []
    for recipe in options.recipes:
        best = min((result.seconds for result in results if (result.recall or 0) >= _TARGET), default=math.inf)
        results += sweep(faiss_peer(recipe), workload, _K, _TARGET, best)
    best_of_each(results, _TARGET)[0].said()


if __name__ == "__main__":
    main()
