"""The audit: measure recall against exact search, on users that the effort was not tuned on.

The mean is taken over random users who could have missed an answer. Counting those who have no answer, or who are
searched exactly anyway, would hide the misses of the others. Rare `segments` are measured beside the mean.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from alsh_spark.building.segments import Segment, find_segments
from alsh_spark.building.truth import true_recalls
from alsh_spark.config.settings import Settings
from alsh_spark.core.data.arrays import Array
from alsh_spark.core.methods.cells.tables import ItemCells
from alsh_spark.core.routing.router import Router
from alsh_spark.core.search.find import EVERYONE
from alsh_spark.core.tuning.audit import finalists_for, interval
from alsh_spark.core.tuning.choice import allowed_far_short, falls_far_short
from alsh_spark.core.tuning.guarding import SEGMENT_ALLOWANCE
from alsh_spark.core.tuning.rehearsal import Rehearsal, Search, rehearse
from alsh_spark.pipeline.plans.placed import BuiltIndex
from alsh_spark.pipeline.plans.sample import users_of
from alsh_spark.pipeline.rules import history_of
from alsh_spark.reading.checks.faults import json_id
from alsh_spark.reading.checks.users import CheckedUsers
from alsh_spark.report_keys import Recall, SegmentRecall
from alsh_spark.spark.arrow import take_rows

_WORST_USERS = 5
# If fewer random users than this could miss an answer, the whole sample is audited.
_WANTED_USERS = 100
# With fewer than this, the mean does not count as measured.
_FEWEST_USERS = 30


@dataclass(frozen=True)
class Audit:
    """The recall of each audited user. The random users come first, and then those that only a segment needs."""

    rows: pa.Table
    tried: Rehearsal
    """What the search found for them."""
    recalls: Array
    """NaN for a user who has no true answer."""
    could_miss: Array
    random_users: int
    segments: list[Segment]
    is_exact: bool
    """Whether every user of the job is searched exactly."""
    is_everyone: bool
    """Whether the random users are all users of the job."""
    job_users: int
    target: float
    pairs_per_user: float
    tuned_values: dict[str, Any]
    is_before_min_score: bool = False
    """Whether the lists were judged at a lower limit, since too few users have an answer above that one."""
    of_the_given_index: "Audit | None" = None
    """For a query, the audit of its index as that was tuned, unless these users could not use that tuning."""

    @cached_property
    def counted(self) -> Array:
        """The rows of the users whom the mean is taken over."""
        has_answers = ~np.isnan(self.recalls[: self.random_users])
        at_risk = has_answers & self.could_miss[: self.random_users]
        is_certain = self.is_exact or (self.is_everyone and not at_risk.any())
        return np.flatnonzero(has_answers if is_certain else at_risk)

    @property
    def is_measured(self) -> bool:
        """Whether the mean can be relied on."""
        return self.is_exact or self.is_everyone or len(self.counted) >= _FEWEST_USERS

    @property
    def mean(self) -> float | None:
        """The mean recall, or None if the search could miss and no audited user shows whether it does."""
        if len(self.counted):
            return float(self.recalls[self.counted].mean())
        return 1.0 if self.is_measured else None

    @property
    def doubted_share(self) -> float:
        """The share of the random users whom a guard sent on to an exact search."""
        return float(self.tried.was_doubted[: self.random_users].sum() / max(1, self.random_users))

    @cached_property
    def segment_recalls(self) -> list[SegmentRecall]:
        """The name, size, recall and interval of each segment that has answers, the worst first."""
        found = []
        for segment in self.segments:
            recalls = self.recalls[segment.rows]
            recalls = recalls[~np.isnan(recalls)]
            if audited := len(recalls):
                name, users = segment.name, round(segment.share * self.job_users)
                mean, ends = self._mean_and_interval(recalls)
                found.append(SegmentRecall(name=name, users=users, audited_users=audited, mean=mean, interval_95=ends))
        return sorted(found, key=lambda segment: segment["mean"])

    @property
    def broken_promise(self) -> str | None:
        """How the audit shows, beyond sampling error, that the target is missed. None if it does not."""
        if len(self.counted) and interval(self.recalls[self.counted])[1] < self.target:
            return f"the mean recall was {self.mean:.4f}"
        for segment in self.segment_recalls:
            if segment["interval_95"][1] < self.target - SEGMENT_ALLOWANCE:
                return f"the recall of {segment['name']} was {segment['mean']:.4f}"
        if len(self.counted) and interval(self._is_far_short)[0] > allowed_far_short(self.target):
            return f"{self._is_far_short.mean():.1%} of the users fell far short"
        return None

    @property
    def needs_more_effort(self) -> bool:
        """Whether the promise is broken in a way that more effort could mend."""
        return not self.is_exact and self.broken_promise is not None

    @property
    def _is_far_short(self) -> Array:
        return falls_far_short(self.recalls[self.counted], self.target).astype(np.float64)

    def section(self, k: int) -> Recall | None:
        """Return the report's section `recall`, or None if there is no figure to give."""
        if not self.job_users or self.mean is None:
            return None
        recalls = self.recalls[self.counted]
        worst = [row for row in np.argsort(self.recalls, kind="stable")[:_WORST_USERS] if self.recalls[row] < 1]
        worst_ids = self.rows["id"].take(np.array(worst, int)).to_pylist()
        mean, ends = self._mean_and_interval(recalls if len(recalls) else np.ones(1))
        return {
            "against": "exact search",
            "k": k,
            "mean": mean,
            "interval_95": ends,
            "is_measured": self.is_measured,
            "is_exact": self.is_exact,
            "is_before_min_score": self.is_before_min_score,
            "audited_users": self.random_users,
            "users_in_the_mean": len(recalls),
            "share_doubted": round(self.doubted_share, 6),
            "share_far_short": round(float(self._is_far_short.sum()) / max(1, len(recalls)), 6),
            "worst_segment": next(iter(self.segment_recalls), None),
            "segments": self.segment_recalls,
            "users_by_tenth": np.bincount((recalls * 10 + 1e-9).astype(int), minlength=11).tolist(),
            "worst_users": [
                {"id": json_id(id_), "recall": round(float(self.recalls[row]), 6)}
                for id_, row in zip(worst_ids, worst, strict=True)
            ],
            "heaviest_users": self._heaviest_tenth(),
        }

    def _mean_and_interval(self, recalls: Array) -> tuple[float, list[float]]:
        ends = (1, 1) if self.is_exact and recalls.min() == 1 else interval(recalls)
        return round(float(recalls.mean()), 6), [round(float(end), 6) for end in ends]

    def _heaviest_tenth(self) -> dict[str, Any] | None:
        rows = np.flatnonzero(~np.isnan(self.recalls[: self.random_users]))
        history = history_of(self.rows)[rows]
        if not history.any():
            return None
        heaviest = np.argsort(-history, kind="stable")[: max(1, len(rows) // 10)]
        mean = round(float(self.recalls[rows[heaviest]].mean()), 6)
        return {"users": len(heaviest), "least_seen": int(history[heaviest].min()), "mean": mean}


def audit(
    index: BuiltIndex, users: CheckedUsers, settings: Settings, was_tuned_on_sample: bool, skipped: int = 0
) -> Audit:
    """Search for some of the sample as the job will, and compare the lists with the exact ones.

    The first `skipped` users that an audit may take are left out, since an earlier one has seen them.
    """
    sample = users.sample
    items, tuning = index.items, index.tuning
    pool = pa.concat_tables([sample.audit, sample.fitting] + ([] if was_tuned_on_sample else [sample.tuning]))[skipped:]
    segments = find_segments(pool, sample.tuning, items)
    search = Search(tuning.k, settings.quota, tuning.heavy_history, finalists_for(tuning.k, settings.quota))

    def audit_with(random_users: int, lowers_min_score: bool = False) -> Audit:
        chosen = np.unique(np.concatenate([np.arange(random_users), *(segment.rows for segment in segments)]))
        rows = take_rows(pool, chosen)
        asking = rows.drop(["min_score"]) if lowers_min_score else rows
        tried = rehearse(items.nodes, users_of(asking, items.space), search)
        with_an_answer = _WANTED_USERS if lowers_min_score else 0
        recalls, is_unresolved = true_recalls(tried, rows, users.vectors.frame, items, settings.k, with_an_answer)
        return Audit(
            rows=rows,
            tried=tried,
            recalls=recalls,
            could_miss=tried.could_miss | (is_unresolved & (recalls < 1)),
            random_users=random_users,
            segments=[Segment(one.name, one.share, np.searchsorted(chosen, one.rows)) for one in segments],
            is_exact=tried.are_tables_exact or tuning.heavy_history == EVERYONE or "candidates" in rows.column_names,
            is_everyone=random_users == len(sample) and users.is_sampled_whole,
            job_users=users.count,
            target=settings.recall,
            pairs_per_user=tried.pairs_scored / max(1, len(rows)),
            tuned_values=_tuned_values(items.nodes.router, tried),
            is_before_min_score=lowers_min_score,
        )

    usual = min(len(pool), len(sample.audit))
    first = audit_with(usual)
    if first.is_exact or len(first.counted) >= _WANTED_USERS or len(pool) == usual:
        return first
    whole = audit_with(len(pool))
    if settings.fixed_effort is not None or not _may_judge_before_min_score(whole):
        return whole
    return audit_with(usual, lowers_min_score=True)


def _may_judge_before_min_score(whole: Audit) -> bool:
    """Return whether the answers a little below `min_score` may stand in for the few answers that lie above it.

    Cells find a user's nearest items most surely. The other structures assume that no item is very near a user.
    """
    has_few_answers = "min_score" in whole.rows.column_names and not whole.is_measured
    return has_few_answers and whole.tuned_values.get("layout") == ItemCells.name and not (whole.recalls < 1).any()


def _tuned_values(router: Router | None, tried: Rehearsal) -> dict[str, Any]:
    if router is None or tried.later_visits is None:
        return tried.tuned_values
    visits = round(1 + float(tried.later_visits.sum()) / max(1, len(tried.could_miss)), 3)
    values = {"split": router.split_by, "nodes_per_user": visits, **tried.tuned_values}
    return values | {"buckets": len(router.balls)} if router.are_tables else values
