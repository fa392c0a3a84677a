"""A whole run, from start to end. Every public function and every command that searches goes through `run`."""

from collections.abc import Callable
from dataclasses import replace

from alsh_spark.building.audit import Audit
from alsh_spark.building.centring import large_common_part
from alsh_spark.building.check import check
from alsh_spark.building.health import check_for_a_tight_cap, check_for_odd_inputs, check_recall
from alsh_spark.building.tune import tuned_and_audited
from alsh_spark.config.settings import MAX_DIMENSIONS, Settings
from alsh_spark.engine.read import read
from alsh_spark.engine.refresh import Refresh
from alsh_spark.engine.result import Result
from alsh_spark.journal import Journal
from alsh_spark.log import log
from alsh_spark.pipeline.plans.placed import BuiltIndex, PlacedItems
from alsh_spark.publishing.destination import Destination
from alsh_spark.reading.checks.users import CheckedUsers
from alsh_spark.reading.readings import reading_lines
from alsh_spark.reading.rules.several import count_users
from alsh_spark.reading.sources import Sources
from alsh_spark.report.accounts import rule_accounts
from alsh_spark.report.effects import rule_effects
from alsh_spark.report.summary import recall_lines
from alsh_spark.spark.batch_sizes import fit_batches
from alsh_spark.spark.collecting import collect_arrow


def run(
    journal: Journal,
    sources: Sources,
    settings: Settings,
    publish: Callable[[Result], Result] | None = None,
    keeps_index: bool = False,
    refreshed: Destination | None = None,
) -> Result:
    """Read and check the inputs, tune an index, measure its recall, and hand the result to `publish`.

    The search itself is lazy: Spark runs it when `Result.lists` are used. `keeps_index` says that the caller wants the
    index for later queries, and has given these users only to tune it. `refreshed` is an output whose lists are to
    be kept where nothing has changed. The caller judges the findings.
    """
    stages = journal.stages
    fit_batches(sources.session(), MAX_DIMENSIONS, is_known=False)
    with stages("read"):
        request = read(journal, sources, settings, keeps_index)
    for line in reading_lines(journal.readings):
        log.info("%s", line)
    skipped = list(journal.skipped)
    items, users = check(request, keeps_index)
    owners = count_users(users.vectors, request.owner_type) if request.shape.has_several_vectors else users.counts
    check_for_a_tight_cap(journal, request.shape, items.count, owners.rows)
    request.matches.update(rule_accounts(request, items, users, owners))

    def built(items: PlacedItems, users: CheckedUsers) -> tuple[BuiltIndex, Audit, Refresh | None]:
        refresh, tuned = (None, None) if refreshed is None else Refresh.of(request, items, users, refreshed)
        return *(
            tuned or tuned_and_audited(items, users, request.settings, request.index, keeps_index, stages)
        ), refresh

    index, audit, refresh = built(items, users)
    if request.index is None and (centre := large_common_part(audit, items.space)):
        log.info("building again without the items' common part, beside which float32 cannot tell them apart")
        journal.skipped[:] = skipped
        items, users = check(request, keeps_index, centre)
        index, audit, refresh = built(items, users)
    request.matches.update(rule_effects(request, index.items, users, audit))
    if request.index is None:
        tuning = replace(index.tuning, scored_share=audit.pairs_per_user / items.count)
        index = replace(index, tuning=tuning, settings=request.asked)
    if keeps_index:
        id_lists = {name: collect_arrow(rows)["id"].combine_chunks() for name, rows in request.id_lists.items()}
        index = replace(index, id_lists={name: ids.sort() for name, ids in id_lists.items() if len(ids)})
    check_for_odd_inputs(journal, users, audit, items.space, expects_empty_lists=request.settings.min_score is not None)
    check_recall(journal, audit, request.settings)
    result = replace(Result.of(index, users, owners, audit, request), refresh=refresh)
    for line in recall_lines(result.report()):
        log.info("%s", line)
    return result if publish is None else publish(result)
