"""The keys of a run's report and the types of their values, all of which JSON can hold.

A report is filled as its run goes on, and one that an earlier release stored has fewer keys. So any may be missing.
`docs/nightly.md` says what they mean.
"""

from typing import Any, TypedDict

Account = dict[str, Any]
"""One rule's entry in the section `matches`."""


class SegmentRecall(TypedDict):
    name: str
    users: int
    audited_users: int
    mean: float
    interval_95: list[float]


class Recall(TypedDict, total=False):
    against: str
    k: int
    mean: float
    interval_95: list[float]
    is_measured: bool
    is_exact: bool
    is_before_min_score: bool
    audited_users: int
    users_in_the_mean: int
    share_doubted: float
    share_far_short: float
    worst_segment: SegmentRecall | None
    segments: list[SegmentRecall]
    users_by_tenth: list[int]
    worst_users: list[dict[str, Any]]
    heaviest_users: dict[str, float] | None


class Report(TypedDict, total=False):
    product: str
    report_version: int
    created: str
    versions: dict[str, str]
    settings: dict[str, Any]
    job: dict[str, Any]
    readings: dict[str, dict[str, Any]]
    input: dict[str, Any]
    skipped: list[dict[str, Any]]
    seconds: dict[str, float]

    warnings: list[str]
    warning_names: list[str]
    ignored_warnings: list[dict[str, str]]
    published: bool
    stopped_because: str
    would_stop_because: str | None
    promoted_despite: str

    plan: dict[str, Any] | None
    kernel: dict[str, Any] | None
    matches: dict[str, Account]
    recall: Recall | None
    share_of_pairs_scored: float | None
    estimate: dict[str, float] | None
    updates: dict[str, Any] | None
    refresh: dict[str, Any] | None

    output: dict[str, Any] | None
    showcase: dict[str, Any]
    change: dict[str, Any] | None
    history: dict[str, Any]
    restore: dict[str, Any] | None
    files: list[str]
    json_schema: str
    """That of lists in JSON Lines, which the files themselves do not keep."""

    pairs: int
    duplicates: dict[str, Any]
    stands_on: list[str]
    """The earlier runs that hold the other segments of a saved index."""
    s0: Any
    singular_values: list[float]
    training_run: str | None
