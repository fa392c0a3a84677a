"""Invalid rows: counting them by their problem, naming examples, and then refusing them or setting them aside."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any

from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from alsh_spark.errors import InputError
from alsh_spark.findings import current_findings, stop
from alsh_spark.log import notice

_EXAMPLES = 3
_LARGE_SHARE = 0.05
# In a small input, even these are a large share.
_FEW_ROWS = 4


@dataclass(frozen=True)
class Fault:
    """The rows of one input that have one problem. The report lists these under `skipped`."""

    input: str
    problem: str
    """Words that complete the sentence "3 rows ...", such as "hold NaN"."""
    rows: int
    examples: list[Any]
    example_kind: str = "ids"

    def sentence(self, total: int | None = None) -> str:
        """Return the fault in words. `total` is the number of rows in the whole input, if known."""
        count = f"{self.rows:,}" if total is None else f"{self.rows:,} of {total:,}"
        examples = f" ({self.example_kind} {', '.join(map(repr, self.examples))})" if self.examples else ""
        return f"{self.input}: {count} rows {self.problem}{examples}."


def json_id(value: Any) -> Any:
    """Return an id as a value that JSON can hold."""
    if isinstance(value, Decimal):
        return int(value) if value == int(value) else str(value)
    return value.hex() if isinstance(value, bytes | bytearray) else value


def find_faults(rows: DataFrame, name: str, example_kind: str = "ids") -> list[Fault]:
    """Summarise rows of (problem, example) as one fault for each problem. A valid row has a null problem."""
    counted = rows.where(F.col("problem").isNotNull()).groupBy("problem", "example").count()
    problem = Window.partitionBy("problem")
    ranked = counted.select(
        "problem",
        "example",
        F.sum("count").over(problem).alias("rows"),
        F.row_number().over(problem.orderBy(F.col("example").asc_nulls_last())).alias("place"),
    )
    faults: dict[str, Fault] = {}
    for row in sorted(ranked.where(F.col("place") <= _EXAMPLES).collect(), key=lambda r: (r.problem, r.place)):
        fault = faults.setdefault(row.problem, Fault(name, row.problem, row.rows, [], example_kind))
        if row.example is not None:
            fault.examples.append(json_id(row.example))
    return list(faults.values())


@dataclass
class InvalidRows:
    """Applies `on_invalid` to the faults of one run, and remembers those that were set aside."""

    on_invalid: str = "error"
    skipped: list[Fault] = field(default_factory=list)

    def refuse_or_skip(self, faults: list[Fault], total: int | None = None) -> None:
        """Raise `InputError` for the faults, unless they are to be skipped and some of the `total` rows are valid."""
        if not faults:
            return
        sentences = " ".join(fault.sentence(total) for fault in faults)
        invalid = sum(fault.rows for fault in faults)
        if total is not None and invalid >= total:
            raise InputError(f"{sentences} No valid row is left.")
        if self.on_invalid != "skip":
            raise InputError(f"{sentences} Fix them, or pass --on-invalid skip (on_invalid='skip' in Python).")
        if total and invalid > _LARGE_SHARE * total:
            text = f"a large share of rows was set aside: {sentences} Mend the input."
            stop("rows-set-aside", text, unless=invalid <= min(_FEW_ROWS, total / 2))
        else:
            notice(f"set aside: {sentences}")
        self.skipped += faults

    @contextmanager
    def undone_on_error(self) -> Iterator[None]:
        """Forget the faults and the findings of a block that raises, so that the work can be done again."""
        findings = current_findings().found
        skipped, found = len(self.skipped), len(findings)
        try:
            yield
        except Exception:
            del self.skipped[skipped:], findings[found:]
            raise
