"""Scanning cells for a batch of users: by the kernel's 8-bit codes, or without the kernel in float32."""

from functools import partial
from typing import NamedTuple

import numpy as np

from alsh_spark.core import kernel
from alsh_spark.core.data.arrays import Array, Matrix, split_by
from alsh_spark.core.data.threads import in_threads, thread_count
from alsh_spark.core.methods.cells.codes import REACH, ItemCodes, encode_users
from alsh_spark.core.methods.cells.probes import Probes
from alsh_spark.core.search.scoring import Scorer

_PROBES_WORTH_THREADS = 4096


class KernelCells(NamedTuple):
    """The cells as `scan_cells` in `module.c` takes them."""

    vectors: Matrix
    terms: Matrix
    starts: Array
    sizes: Array
    members: Array
    block_offsets: Array
    codes: Matrix


class KernelUsers(NamedTuple):
    """The visitors as `scan_cells` takes them. `vectors` are those of the whole batch, among which `rows` picks."""

    vectors: Matrix
    rows: Array
    terms: Matrix
    codes: Matrix


class Visitors:
    """Some users of a batch on their way through the cells. A probe names a user by its place among these.

    Attributes:
        vectors: (users, d).
        terms: (users, 4) as `codes` describes them, and `cell_terms` are the (cells, 4) terms of the cells.
    """

    def __init__(
        self,
        items: ItemCodes,
        cell_terms: Matrix,
        scorer: Scorer,
        rows: Array,
        user_map: Matrix,
        kept: int,
        is_exact: bool,
    ) -> None:
        """Encode the first `kept` columns of the users in `rows`. An exact search needs each item in one cell only."""
        queries = scorer.queries
        self.vectors = queries.vectors[rows]
        self.cell_terms = cell_terms
        user_codes, self.terms = encode_users(self.vectors, queries.lengths[rows], user_map, kept, is_exact)
        members = items.members
        sizes = items.first_counts if is_exact else np.diff(members.offsets)
        self._scorer = scorer
        self._is_exact = is_exact
        self._users = KernelUsers(queries.vectors, np.ascontiguousarray(rows, np.int64), self.terms, user_codes)
        self._cells = KernelCells(
            scorer.catalogue.vectors,
            cell_terms,
            members.offsets[:-1],
            sizes,
            members.values,
            items.block_offsets,
            items.blocks,
        )

    def scan_best_first(self, cells: Matrix, products: Matrix, first_user: int = 0) -> None:
        """Scan (users, n) cells. Each user's first goes first, since its k-th score spares most true scores later."""
        is_first = np.arange(cells.shape[1]) == 0
        for is_due in (is_first, ~is_first):
            self.scan(Probes.where(np.broadcast_to(is_due, cells.shape), products, first_user, cells))

    def scan(self, probes: Probes) -> None:
        """Offer the items of each probed cell to its user."""
        scorer, cells = self._scorer, self._cells
        if scorer.back_end != kernel.NUMPY:
            scan = partial(kernel.native.scan, scorer.back_end, scorer.kernel_lists(), cells, self._users)
            threads = thread_count() if len(probes.users) >= _PROBES_WORTH_THREADS else 1
            scorer.pairs_scored += sum(in_threads(scan, probes.split(threads)))
            return
        order = np.argsort(probes.cells, kind="stable")
        for cell, own in split_by(order, probes.cells[order]):
            users = probes.users[own]
            rows = self._users.rows[users]
            if self._is_exact:
                bounds = probes.products[own] + cells.terms[cell, REACH] * self.terms[users, REACH]
                rows = rows[bounds >= scorer.best.thresholds[rows]]
            scorer.join([(rows, cells.members[cells.starts[cell] : cells.starts[cell] + cells.sizes[cell]])])
