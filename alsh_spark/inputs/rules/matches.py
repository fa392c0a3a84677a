"""How much of each rule names users and items that exist. A rule that matches nothing would otherwise go unnoticed.

A list of ids is counted in full. Pairs and the users' own columns are judged on the sample that tuning draws anyway,
in `job/accounts.py`.
"""

from functools import partial
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from alsh_spark.inputs.checks.faults import Fault, InvalidRows, json_id
from alsh_spark.log import notice, warn

Account = dict[str, Any]
"""One rule's entry in the report's section `matches`."""

EXAMPLES = 3
ALMOST_NONE = 0.05
"""A rule of which less than this share matches looks like a mistake."""


def list_account(name: str, rows: DataFrame, items: DataFrame, invalid: InvalidRows) -> Account:
    """Count a list's known ids, and refuse or set aside its nulls. `rows` has each id as `given`, and as an `id`."""
    known = items.select("id", F.lit(True).alias("is_known")).dropDuplicates(["id"])
    unknown = F.when(F.col("is_known").isNull(), F.col("given"))
    counts = rows.join(known, "id", "left").agg(
        F.count("*"), F.count("given"), F.count("is_known"), F.min(unknown), F.max(unknown)
    )
    total, values, matched, *examples = counts.collect()[0]
    if total > values:
        invalid.refuse_or_skip([Fault(name, "have a null id", total - values, [])])
    examples = list(dict.fromkeys(json_id(example) for example in examples if example is not None))
    if not values:
        # On most nights nothing may be withdrawn.
        say = notice if name in ("deny", "remove") else partial(warn, "empty-input")
        say(f"{name} holds no id.")
    elif matched < ALMOST_NONE * values:
        warn("unmatched-ids", f"{name}: only {matched:,} of its {values:,} ids name an item. {examples[0]!r} is none.")
    return {"values": values, "matched": matched, "unmatched_examples": examples}
