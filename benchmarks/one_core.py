"""One core, no Spark: the time to build an index and answer every user, as a nightly job pays it."""

import os
import statistics
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from alsh_spark.config.settings import Settings
from alsh_spark.core.data.queries import Queries
from alsh_spark.core.search.costs import batch_users
from alsh_spark.core.search.find import final_lists
from alsh_spark.core.tuning import audit, rehearsal
from alsh_spark.core.tuning.nodes import HeldNodes, Users
from alsh_spark.core.tuning.tuner import tuned_node
from benchmarks.peers import Peer, Search, TooSlow, all_peers
from benchmarks.workload import OURS, Result, Workload

TABLE = "one core"

_TIMED_SECONDS = 2
# A setting is first tried on this many users, and on all the judged ones only if it comes near the target.
_SCREENED_USERS = 300
# A sweep goes on until it is this much slower than the best peer, so that the plot shows its curve.
_HOPELESS = 1.5


def run(workload: Workload, k: int, target: float, repeats: int, names: list[str]) -> list[Result]:
    """Sweep the peers with these names or all of them, and then run the fastest one and alsh-spark in turns."""
    results: list[Result] = []
    workload.recall(workload.judged, [np.arange(k)] * len(workload.judged), k)
    winner: tuple[Peer, Result] | None = None
    with _one_core():
        for peer in all_peers(workload.items):
            if names and peer.name not in names:
                continue
            swept = sweep(peer, workload, k, target, winner[1].seconds if winner else np.inf)
            results += swept
            for result in swept:
                if (result.recall or 0) >= target and (not winner or result.seconds < winner[1].seconds):
                    winner = peer, result
        ours = []
        theirs = []
        for _ in range(repeats):
            ours.append(_ours(workload, k, target))
            theirs += [_again(*winner, workload, k)] if winner else []
        results += [_ours(workload, k, lower) for lower in (0.9,) if lower < target]
    results.append(replace(ours[0], seconds=statistics.median(run.seconds for run in ours), runs=repeats))
    if winner:
        results[results.index(winner[1])] = replace(winner[1], seconds=statistics.median(theirs), runs=repeats)
    return results


def _ours(workload: Workload, k: int, target: float) -> Result:
    """The job's own steps: checks, tuning, the audit, and every user."""
    users = workload.users
    order = workload.shuffled[::-1]
    start = time.perf_counter()
    assert np.isfinite(users).all() and np.isfinite(workload.items).all()
    node = tuned_node(workload.items, users[order[:10_000]], len(users), Settings(k, recall=target))
    assert node.tables is not None
    held_out = Users.of(Queries.of(users[order[10_000:11_000]]))
    rehearsal.rehearse(HeldNodes((node,)), held_out, rehearsal.Search(k, None, np.inf, audit.finalists_for(k, None)))
    batches = np.array_split(users, -(-len(users) // batch_users(users.shape[1], k)))
    states = (node.top_k(Queries.of(batch), k, np.inf) for batch in batches)
    found = (final_lists(state.best.keys, state.queries.exponents)[1] for state in states)
    lists = np.concatenate(list(found)).reshape(len(users), -1)
    seconds = time.perf_counter() - start
    recall = workload.recall(workload.judged, list(lists[workload.judged]), k)
    return Result(workload.name, TABLE, OURS, f"recall={target}, {node.tables.name}", seconds, recall, 1).said()


def sweep(peer: Peer, workload: Workload, k: int, target: float, best: float) -> list[Result]:
    """Each of the peer's ladders of query settings, up to the first that reaches the target."""
    start = time.perf_counter()
    results = []
    try:
        ladders = peer.build(workload.items, k, start + best)
        built = time.perf_counter() - start
        for ladder in ladders:
            for setting, answer in ladder:
                seconds, recall = _tried(answer, workload, k, _SCREENED_USERS)
                if recall >= 2 * target - 1 and built + seconds < _HOPELESS * best:
                    seconds, recall = _tried(answer, workload, k, len(workload.judged))
                if recall >= target and built + seconds < 1.2 * best:
                    seconds = _query_seconds(answer, workload, seconds)
                    best = min(best, built + seconds)
                name = ", ".join(filter(None, (peer.setting, setting)))
                results.append(
                    Result(workload.name, TABLE, peer.name, name, built + seconds, recall, 1, "extrapolated")
                )
                if recall >= target or built + seconds > _HOPELESS * best:
                    break
    except (TooSlow, ImportError, RuntimeError, ValueError) as error:
        why = "building alone is slower than the best peer" if isinstance(error, TooSlow) else f"failed: {error}"
        results.append(Result(workload.name, TABLE, peer.name, peer.setting, np.inf, None, 0, why[:80]))
    min(results, key=lambda result: (-min(result.recall or 0, target), result.seconds)).said()
    return results


def _tried(answer: Search, workload: Workload, k: int, users: int) -> tuple[float, float]:
    """The seconds for all users and the recall, from this many of the judged ones."""
    rows = workload.judged[:users]
    start = time.perf_counter()
    lists = answer(workload.users[rows])
    return (time.perf_counter() - start) * len(workload.users) / len(rows), workload.recall(rows, list(lists), k)


def _again(peer: Peer, result: Result, workload: Workload, k: int) -> float:
    start = time.perf_counter()
    ladders = peer.build(workload.items, k, np.inf)
    built = time.perf_counter() - start
    answer = next(answer for ladder in ladders for setting, answer in ladder if result.setting.endswith(setting))
    return built + _query_seconds(answer, workload, result.seconds)


def _query_seconds(answer: Search, workload: Workload, estimate: float) -> float:
    """The time for all users, from one large batch."""
    count = max(len(workload.judged), int(len(workload.users) * _TIMED_SECONDS / estimate))
    users = workload.users[workload.shuffled[:count]]
    start = time.perf_counter()
    answer(users)
    return (time.perf_counter() - start) * len(workload.users) / len(users)


@contextmanager
def _one_core() -> Iterator[None]:
    # Loaded first, so that their thread pools are there to be limited.
    import faiss  # noqa: F401
    import implicit  # noqa: F401

    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        with threadpool_limits(1):
            yield
    finally:
        os.sched_setaffinity(0, cores)
