"""Some users' ratings as a sparse matrix R, with the two products that the solvers need."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from alsh_spark.core.data.arrays import Array, Matrix, Ragged, offsets_of, run_offsets

try:
    from scipy.sparse import csr_matrix
except ImportError:
    csr_matrix = None

_RATINGS_AT_ONCE = 8192


@dataclass(frozen=True)
class SparseRows:
    """A matrix in compressed sparse row form. Its products use SciPy if that is installed, and slower NumPy if not."""

    columns: Ragged
    values: Array
    width: int

    @classmethod
    def of(cls, rows: Array, columns: Array, values: Array, shape: tuple[int, int]) -> "SparseRows":
        """Make a matrix from entries in any order. An entry that is given several times gets the mean of its values."""
        entries = rows.astype(np.int64) * shape[1] + columns
        if (entries[1:] > entries[:-1]).all():
            return cls(
                Ragged(offsets_of(np.bincount(rows, minlength=shape[0])), columns.astype(np.int32)),
                values.astype(np.float32),
                shape[1],
            )
        order = np.argsort(entries, kind="stable")
        runs = run_offsets(entries[order])
        firsts = order[runs[:-1]]
        means = np.add.reduceat(values[order].astype(np.float64), runs[:-1]) / np.diff(runs)
        offsets = offsets_of(np.bincount(rows[firsts], minlength=shape[0]))
        return cls(Ragged(offsets, columns[firsts].astype(np.int32)), means.astype(np.float32), shape[1])

    def times(self, dense: Matrix) -> Matrix:
        """Return R X, which is (rows, m), for a (width, m) matrix X."""
        if csr_matrix is not None:
            return self._in_scipy @ dense
        return _summed(self.columns.row_numbers(), self.columns.values, self.values, dense, len(self.columns))

    def transposed_times(self, dense: Matrix) -> Matrix:
        """Return R' X, which is (width, m), for a (rows, m) matrix X."""
        if csr_matrix is not None:
            return self._in_scipy.T @ dense
        order = np.argsort(self.columns.values)
        return _summed(
            self.columns.values[order], self.columns.row_numbers()[order], self.values[order], dense, self.width
        )

    @cached_property
    def _in_scipy(self) -> Any:
        shape = (len(self.columns), self.width)
        return csr_matrix((self.values, self.columns.values, self.columns.offsets), shape=shape)


def _summed(targets: Array, sources: Array, weights: Array, dense: Matrix, count: int) -> Matrix:
    """Add weighted rows of `dense` to their targets, which are sorted."""
    sums = np.zeros((count, dense.shape[1]), np.float32)
    for start in range(0, len(targets), _RATINGS_AT_ONCE):
        part = slice(start, start + _RATINGS_AT_ONCE)
        firsts = run_offsets(targets[part])[:-1]
        sums[targets[part][firsts]] += np.add.reduceat(dense[sources[part]] * weights[part, None], firsts)
    return sums
