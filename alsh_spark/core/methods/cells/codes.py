"""Vectors as 8-bit codes, and the limits that the codes' integer products must reach.

A code times its `step` is a transformed vector: Q(q) for a user, and P(x - mean) for an item of a cell with that mean.
Only the first columns are encoded for a user, and the rest are its *tail*. Each user and each cell has four *terms*,
which are its reach, step, tail and slack. With them the search makes two tests:

- A probed cell is scanned if `q . mean + user_reach * cell_reach >= threshold`. Only exact reaches are finite.
- An item there gets a true score if `q . mean + user_tail * cell_tail + user_step * cell_step * (code_product +
  user_slack + cell_slack) >= threshold`.

The slack allows for the rounding of the codes.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from alsh_spark.core.data.arrays import Array, Matrix, Ragged, offsets_of, row_norms
from alsh_spark.core.data.threads import in_threads, slices_of
from alsh_spark.core.methods.cells.transforms import mapped

REACH, STEP, TAIL, SLACK = range(4)
# kernel/int8_scan.h gives the reasons for these.
BLOCK_ITEMS = 16
QUAD = 4
ITEM_OFFSET = 64
LONGEST_CODE = 181
LARGEST_USER_ENTRY = 127
LARGEST_ITEM_ENTRY = 63
# Five standard deviations of what rounding both sides does to a product of the longest codes.
ROUNDING_SLACK = 5 * LONGEST_CODE / 6**0.5
# Columns are dropped in bands of this share of them.
BANDS = 16
# A cell's radius is this power mean of its items' distances. The root mean square would hide its outlying items.
_RADIUS_POWER = 8
_CELLS_AT_ONCE = 64


@dataclass(frozen=True)
class ItemCodes:
    """The 8-bit codes of every cell's items, and the measures of each cell that the bounds are made of."""

    members: Ragged
    """The item numbers of each cell. Those for which it is the first cell come first."""
    first_counts: Array
    """(cells,) how many of them there are."""
    blocks: Matrix
    """(blocks, bytes): the codes of 16 items in each row, as `kernel/int8_scan.h` lays them out."""
    block_offsets: Array
    """(cells + 1,) the first block of each cell."""
    steps: Array
    """(cells,) the length that 1 stands for in each cell's codes."""
    energies: Matrix
    """(cells, bands) the mean squared length of P(x - mean) in each band of columns."""
    radii: Array
    """(cells,) a power mean of |P(x - mean)| of the first members, in which the outlying ones weigh most."""
    longest: Array
    """(cells,) the largest |P(x - mean)|."""
    errors: Array
    """(cells,) the largest distance, in steps, between a code and the true P(x - mean)."""
    float_errors: Array
    """(cells,) the most by which float32 arithmetic can move the score of a user of length 1, apart from the codes."""
    spans: Array
    """(cells,) the largest |x - mean| among the items whose first cell this is."""
    cell_of: Array
    """(items,) a cell of each item, which is its first unless it is a guest. It is 0 for an item that is in none."""

    @classmethod
    def of(
        cls, vectors: Matrix, members: Ragged, first_counts: Array, means: Matrix, user_map: Matrix, item_map: Matrix
    ) -> "ItemCodes":
        """Encode each item's offset from the mean of each of its cells."""
        size = vectors.shape[1]
        cells = len(members)
        block_offsets = offsets_of(-(-np.diff(members.offsets) // BLOCK_ITEMS))
        blocks = np.empty((block_offsets[-1], BLOCK_ITEMS * padded(size)), np.uint8)
        measures = np.zeros((6, cells))
        energies = np.zeros((cells, len(band_edges(size)) - 1))

        def encode(part: slice) -> None:
            for cell in range(cells)[part]:
                encoded = _encode_cell(vectors.take(members[cell], axis=0) - means[cell], first_counts[cell], item_map)
                blocks[block_offsets[cell] : block_offsets[cell + 1]] = encoded.blocks
                energies[cell] = encoded.energies
                measures[:, cell] = encoded[2:]

        in_threads(encode, slices_of(cells, _CELLS_AT_ONCE))
        steps, radii, longest, errors, spans, first_spans = measures
        cell_of = np.zeros(len(vectors), np.int32)
        owners = members.row_numbers()
        is_first = np.arange(len(owners)) < (members.offsets[:-1] + first_counts)[owners]
        for chosen in (~is_first, is_first):
            cell_of[members.values[chosen]] = owners[chosen]
        mismatch = np.linalg.norm(user_map.astype(np.float64) @ item_map.T - np.eye(len(item_map)))
        return cls(
            members,
            first_counts,
            blocks,
            block_offsets,
            steps,
            energies,
            radii,
            longest,
            errors + _mapping_error(item_map, size) * spans / steps,
            mismatch * spans + 4 * rounding(size) * (row_norms(means) + spans),
            first_spans,
            cell_of,
        )

    def tails(self, kept: int, size: int) -> Array:
        """Return each cell's root mean square length in the columns from `kept` on, of `size` columns in all."""
        return np.sqrt(self.energies[:, band_edges(size)[:-1] >= kept].sum(axis=1))

    def exact_terms(self, item_map: Matrix) -> Matrix:
        """Return (cells, 4) terms under which, at z = 1, no item that reaches a user's threshold is passed over."""
        # The most that |q| can be over |Q(q)|.
        stretch = 2 * max(1.0, float(np.linalg.norm(item_map)))
        reach = self.longest + self.steps * self.errors + stretch * self.float_errors
        return terms(reach, self.steps, self.float_errors, _worst_slack(self.errors))


class _EncodedCell(NamedTuple):
    """One cell's share of `ItemCodes`. Its `span` is the largest |x - mean|, before P."""

    blocks: Matrix
    energies: Array
    step: float
    radius: float
    longest: float
    error: float
    span: float
    first_span: float


def _encode_cell(offsets: Matrix, first_count: int, item_map: Matrix) -> _EncodedCell:
    """Encode the (items, d) offsets from a cell's mean, which are overwritten."""
    size = offsets.shape[1]
    # In the cell's own unit, so that no square overflows or vanishes.
    unit = float(max(offsets.max(), -offsets.min(), 1e-30))
    offsets *= np.float32(1 / unit)
    distances = unit * np.sqrt(np.einsum("ij,ij->i", offsets, offsets), dtype=np.float64)
    moved = mapped(offsets, item_map)
    energies = unit**2 * np.einsum("ij,ij->j", moved, moved).astype(np.float64) / len(moved)
    squares = np.einsum("ij,ij->i", moved, moved).astype(np.float64)
    length = float(np.sqrt(squares.max()))
    powers = (squares[: first_count or None] / max(length**2, 1e-300)) ** (_RADIUS_POWER / 2)
    step = float(_step(length, max(moved.max(), -moved.min()), size, LARGEST_ITEM_ENTRY, 1e-6))
    moved *= np.float32(1 / step)
    codes = np.rint(moved)
    moved -= codes
    count = -(-len(codes) // BLOCK_ITEMS)
    rows = np.full((count * BLOCK_ITEMS, padded(size)), ITEM_OFFSET, np.uint8)
    np.add(codes, ITEM_OFFSET, out=rows[: len(codes), :size], casting="unsafe")
    quads = np.ascontiguousarray(rows.view(np.uint32).reshape(count, BLOCK_ITEMS, -1).transpose(0, 2, 1))
    return _EncodedCell(
        blocks=quads.reshape(count, -1).view(np.uint8),
        energies=np.add.reduceat(energies, band_edges(size)[:-1]),
        step=unit * step,
        radius=unit * length * powers.mean() ** (1 / _RADIUS_POWER),
        longest=unit * length,
        error=np.sqrt(np.einsum("ij,ij->i", moved, moved).max()),
        span=distances.max(),
        first_span=distances[:first_count].max(initial=0),
    )


def encode_users(vectors: Matrix, lengths: Array, user_map: Matrix, kept: int, is_exact: bool) -> tuple[Matrix, Matrix]:
    """Return the int8 codes of the first `kept` columns of Q(q), and the (users, 4) terms.

    With `is_exact`, the terms allow for the worst rounding, and not just for the likely.
    """
    moved = mapped(vectors, user_map)
    head = moved[:, :kept]
    tails = row_norms(moved[:, kept:])
    norms = row_norms(head)
    largest = np.maximum(head.max(axis=1), -head.min(axis=1))
    steps = _step(norms, largest, kept, LARGEST_USER_ENTRY, 1e-30).astype(np.float32)
    head = head / steps[:, None]
    codes = np.zeros((len(vectors), padded(kept)), np.int8)
    np.rint(head, out=codes[:, :kept], casting="unsafe")
    if not is_exact:
        return codes, terms(np.hypot(norms, tails), steps, tails, np.full(len(steps), ROUNDING_SLACK))
    errors = row_norms(head - codes[:, :kept]) + _mapping_error(user_map, kept) * lengths / steps
    return codes, terms(norms + steps * errors, steps, lengths, _worst_slack(errors))


def terms(*columns: Array) -> Matrix:
    """Return reach, step, tail and slack as the columns of one float32 matrix."""
    return np.stack(columns, axis=1).astype(np.float32)


def band_edges(size: int) -> Array:
    """Return 0 and each number of columns that may be kept, for vectors of `size` columns."""
    return np.unique(np.minimum(size, [padded(size * band // BANDS) for band in range(BANDS + 1)]))


def padded(size: int) -> int:
    """Round a number of columns up to a multiple of four, which is how the kernel reads them."""
    return -(-size // QUAD) * QUAD


def _step(length: Array | float, largest: Array | float, size: int, largest_entry: int, least: float) -> Array:
    """Return the finest step at which no code is too long, however its entries round, and no entry is too large."""
    return np.maximum(np.maximum(length / (LONGEST_CODE - 0.5 * size**0.5 - 0.1), largest / largest_entry), least)


def _worst_slack(errors: Array) -> Array:
    """Return one side's half of 181 a + 181 b + a b, which bounds the error of a product of codes that are a and b
    off.
    """
    return LONGEST_CODE * errors + errors**2 / 2 + 1


def rounding(size: int) -> float:
    """Return the most by which a float32 inner product of this length is off, as a share of the two vectors'
    lengths.
    """
    return (size + 8) * 2.0**-24


def _mapping_error(matrix: Matrix, size: int) -> float:
    """Return the most by which P or Q of a unit vector is off in float32."""
    return rounding(size) * max(1.0, float(np.linalg.norm(matrix)))
