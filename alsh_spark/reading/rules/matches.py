"""How much of each rule names users and items that exist. A rule that matches nothing would otherwise go unnoticed.

A list of ids is counted in full. Pairs and the users' own columns are judged on the sample that tuning draws anyway,
in `report/accounts.py`.
"""

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from alsh_spark.journal import Fault, Journal
from alsh_spark.log import notice
from alsh_spark.reading.checks.faults import json_id
from alsh_spark.report_keys import Account

EXAMPLES = 3
ALMOST_NONE = 0.05
"""A rule of which less than this share matches looks like a mistake."""


def list_account(name: str, rows: DataFrame, items: DataFrame, journal: Journal) -> Account:
    """Count a list's known ids, and refuse or set aside its nulls. `rows` has each id as `given`, and as an `id`."""
    known = items.select("id", F.lit(True).alias("is_known")).dropDuplicates(["id"])
    unknown = F.when(F.col("is_known").isNull(), F.col("given"))
    counts = rows.join(known, "id", "left").agg(
        F.count("*"), F.count("given"), F.count("is_known"), F.min(unknown), F.max(unknown)
    )
    total, values, matched, *examples = counts.collect()[0]
    if total > values:
        journal.refuse_or_skip([Fault(name, "have a null id", total - values, [])])
    examples = list(dict.fromkeys(json_id(example) for example in examples if example is not None))
    if not values:
        # On most nights nothing may be withdrawn.
        if name.startswith(("deny", "remove")):
            notice(f"{name} holds no id.")
        else:
            journal.stop("empty-input", f"{name} holds no id. Check the job that writes it.")
    elif matched < ALMOST_NONE * values:
        text = f"{name}: only {matched:,} of its {values:,} ids name an item. {examples[0]!r} is none."
        # A list may keep the ids of any number of retired items.
        journal.stop("unmatched-ids", f"{text} Is it the right list, with the right column?", unless=matched > 0)
    return {"values": values, "matched": matched, "unmatched_examples": examples}
