"""A folder of vectors, and the judge of every contender's answers."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

OURS = "alsh-spark"
JUDGED_USERS = 2000
# Two scores this close, as a share of |user| x |item|, are a tie in float32.
_TIE = 2e-6


_DIRECTIONS = 16
_EXTREME_SHARE = 0.02
_FEWEST_IN_A_SEGMENT = 20


class Recall(float):
    """A mean recall, with the recall and the name of the worst segment of the same users."""

    worst_segment = ""


@dataclass(frozen=True)
class Result:
    """One contender's time for all users. `note` says how it was got, if not by running them all."""

    workload: str
    table: str
    contender: str
    setting: str
    seconds: float
    recall: float | None
    runs: int
    note: str = ""
    worst_segment: str = ""

    def __post_init__(self) -> None:
        if isinstance(self.recall, Recall):
            object.__setattr__(self, "worst_segment", self.recall.worst_segment)

    def said(self) -> "Result":
        """Show the result as progress."""
        print(
            f"{self.workload}: {self.contender} {self.setting}: {self.seconds:.1f} s, recall {self.recall}", flush=True
        )
        return self


def read_vectors(path: Path) -> tuple[pa.Array, np.ndarray]:
    """Ids, and vectors as (n, d) float32."""
    table = pq.read_table(path, columns=["id", "features"])
    values = table["features"].combine_chunks().flatten().to_numpy()
    return table["id"].combine_chunks(), values.astype(np.float32).reshape(len(table), -1)


class Workload:
    """`users/` and `items/` as Parquet with `id` and `features`, and perhaps `seen/` pairs."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.name = folder.name
        self.item_ids, self.items = read_vectors(folder / "items")
        self._norms = np.sqrt(np.einsum("ij,ij->i", self.items, self.items, dtype=np.float64))
        self.ask_with(*read_vectors(folder / "users"))

    def ask_with(self, ids: pa.Array, users: np.ndarray) -> None:
        """Take these for the users."""
        self.user_ids, self.users = ids, users
        self.shuffled = np.random.default_rng(0).permutation(len(users))
        self.judged = self.shuffled[:JUDGED_USERS]
        self._last_scores: dict[tuple[int, int, bool], float] = {}

    def recall(self, rows: np.ndarray, lists: list[np.ndarray], k: int, hide_seen: bool = False) -> Recall:
        """Mean recall@k of these users' lists of item rows, against float64 brute force."""
        self._solve([row for row in rows if (row, k, hide_seen) not in self._last_scores], k, hide_seen)
        hits = []
        for row, listed in zip(rows, lists, strict=True):
            user = self.users[row].astype(np.float64)
            items = np.unique(listed[listed >= 0])
            generous = self.items[items] @ user + _TIE * np.linalg.norm(user) * self._norms[items]
            hits.append(min(k, int((generous >= self._last_scores[row, k, hide_seen]).sum())))
        recalls = np.array(hits) / k
        mean = Recall(recalls.mean())
        segments = [
            (recalls[own].mean(), name) for name, own in self._segments(rows) if own.sum() >= _FEWEST_IN_A_SEGMENT
        ]
        mean.worst_segment = "{:.3f}, {}".format(*min(segments)) if segments else ""
        return mean

    def _segments(self, rows: np.ndarray) -> list[tuple[str, np.ndarray]]:
        """Return the name and the mask of each segment of some users. They are the same for every contender."""
        users = self.users[rows]
        lengths = np.linalg.norm(users, axis=1)
        anchors = self.users[self.shuffled[-_DIRECTIONS:]]
        anchors = anchors / np.maximum(np.linalg.norm(anchors, axis=1, keepdims=True), 1e-30)
        cosines = users @ anchors.T / np.maximum(lengths, 1e-30)[:, None]
        extremes = {"the shortest": lengths, "the longest": -lengths, "the most unusual": cosines.max(axis=1)}
        segments = [(name, values <= np.quantile(values, _EXTREME_SHARE)) for name, values in extremes.items()]
        return segments + [(f"direction {number}", cosines.argmax(axis=1) == number) for number in range(len(anchors))]

    def recall_of_output(self, path: Path, k: int, hide_seen: bool) -> float:
        """The same for Parquet rows of (user, list of (item, score)), which may cover only some users."""
        table = pq.read_table(path)
        places = pc.index_in(self.user_ids.take(self.shuffled), table[0].combine_chunks()).fill_null(-1).to_numpy()
        chosen = np.flatnonzero(places >= 0)[:JUDGED_USERS]
        lists = table[1].take(places[chosen]).combine_chunks()
        items = pc.index_in(lists.flatten().field(0), self.item_ids).fill_null(-1).to_numpy()
        split = np.split(items, np.cumsum(lists.value_lengths().to_numpy())[:-1])
        return self.recall(self.shuffled[chosen], split, k, hide_seen)

    def _solve(self, rows: list[int], k: int, hide_seen: bool) -> None:
        items = self.items.astype(np.float64) if rows else self.items
        for start in range(0, len(rows), 100):
            part = rows[start : start + 100]
            for row, scores in zip(part, self.users[part].astype(np.float64) @ items.T, strict=True):
                if hide_seen:
                    users, seen = self._seen
                    scores[seen[slice(*np.searchsorted(users, np.array([row, row + 1], users.dtype)))]] = -np.inf
                self._last_scores[row, k, hide_seen] = np.partition(scores, -k)[-k]

    @cached_property
    def _seen(self) -> tuple[np.ndarray, np.ndarray]:
        table = pq.read_table(self.folder / "seen")
        rows = {
            "user": pc.index_in(table["user_id"], self.user_ids),
            "item": pc.index_in(table["item_id"], self.item_ids),
        }
        pairs = pa.table(rows).drop_null().sort_by("user")
        return pairs["user"].to_numpy(), pairs["item"].to_numpy()
