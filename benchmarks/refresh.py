"""Nights of `--refresh`, each a cold command. Before each later night, a share of both sides gets new vectors.

It prints one JSON line for each night. OUTPUT then holds the last night's inputs and lists.
"""

import argparse
import json
import shutil
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

from alsh_spark.spark.arrow import vector_column
from benchmarks.small_cluster import measured

_SIDES = ("users", "items")


def change(folder: Path, share: float, rng: np.random.Generator) -> None:
    """Move a share of the vectors halfway to another one of their file, at their own lengths."""
    for file in sorted(folder.glob("*.parquet")):
        rows = pq.read_table(file, columns=["id", "features"])
        vectors = rows["features"].combine_chunks().flatten().to_numpy().reshape(len(rows), -1).copy()
        chosen, others = rng.permutation(len(rows))[: 2 * round(share * len(rows))].reshape(2, -1)
        moved = vectors[chosen] + vectors[others]
        lengths, wanted = (np.linalg.norm(own, axis=1, keepdims=True) for own in (moved, vectors[chosen]))
        vectors[chosen] = moved * wanted / np.maximum(lengths, 1e-30)
        pq.write_table(rows.set_column(1, "features", vector_column(vectors)), file, use_dictionary=False)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.refresh", description=__doc__)
    parser.add_argument("workload", type=Path)
    parser.add_argument("output", type=Path)
    parser.add_argument("--nights", type=int, default=1, help="after the first (default %(default)s)")
    parser.add_argument("--share", type=float, default=0.01, help="default %(default)s")
    options = parser.parse_args()
    for side in _SIDES:
        shutil.copytree(options.workload / side, options.output / side)
    words = ["recommend", "--refresh", *(f"--{side}={options.output / side}" for side in _SIDES)]
    rng = np.random.default_rng(0)
    for night in range(1 + options.nights):
        for side in _SIDES if night else ():
            change(options.output / side, options.share, rng)
        print(json.dumps({"night": night, **measured(words, options.output, is_local=True)}), flush=True)


if __name__ == "__main__":
    main()
