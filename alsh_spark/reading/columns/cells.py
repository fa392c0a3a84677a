"""Lists and vectors that are written as text in one cell. Every input that may hold one is parsed here.

The functions return SQL. They take SQL too, and never a column name of the user's.
"""

import re
from collections.abc import Iterable, Sequence

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from alsh_spark.errors import InputError

SEPARATORS = ",;| "
"""The marks that may part the values of a list. A space counts only in a list that has none of the others."""

THOUSANDS = r"^[-+]?[1-9]\d{0,2},\d{3}$"
"""A number such as 1,234, which is a thousand and more in one country, and just above one in another."""

MISSING = r"(?i)^(|na|n/a|nan|null|none|#n/a|\\N)$"
"""How people and programs write a value that is not there."""

_OPENING = r"^\s*(?:array\(|tensor\()?[\[({]"
_CLOSING = r"[\])}](?:,\s*dtype=[^)]*)?\)?\s*$"
_IS_BRACKETED = f"(?s){_OPENING}.*{_CLOSING}"
_UNREADABLE_VECTORS = {
    r"\.\.\.": "was cut short with '...' when it was printed, so values are lost. Save the vectors as Parquet",
    r"^\(\d+,\s*\[": "is a sparse MLlib vector as text. Save the DataFrame as Parquet, which keeps its vectors",
    r"^\{(\d+:.*)?\}/\d+$": "is a sparse vector as pgvector prints it. Cast it to vector before the export",
    r"^(b')?(?=.*[A-DF-Za-df-z])[A-Za-z0-9+/]{8,}={0,2}'?$": "looks like base64. Decode it, and save arrays of numbers",
}


def list_in(cell: str, separators: str = "") -> str:
    """Return SQL for the values in a cell of text, as an array of texts.

    A cell in brackets is a list as JSON, Python, NumPy, Postgres or Spark prints one. Any other cell is cut at the
    `separators`. Where a space is no separator, it parts only numbers and quoted values, so "[New York]" is one value.
    And where there are no separators at all, words in round brackets are a name, such as "(not set)".
    """
    unwrapped = rf"regexp_replace({cell}, r'np\.\w+\(([^()]*)\)', '$1')"
    inside = rf"regexp_replace({unwrapped}, r'{_OPENING}\s*|[,\s]*{_CLOSING}', '')"
    in_quotes = rf"""transform(
        regexp_extract_all({inside}, r'\x27(?:[^\x27\\]|\\.)*\x27|\x22(?:[^\x22\\]|\\.)*\x22|[^\s,;]+', 0),
        one -> regexp_replace(regexp_replace(one, r'^[\x27\x22]|[\x27\x22]$', ''), r'\\([\\\x27\x22])', '$1'))"""
    is_name = "false" if separators else rf"{cell} rlike r'^\s*(\(|\{{.*:)'"
    numbers = _split(inside, ",; ")
    words = numbers if " " in separators else _split(inside, ",;")
    listed = rf"""case when {inside} = '' then array()
        when {inside} rlike r'^[\x27\x22]' then {in_quotes}
        when {inside} rlike r'^[-+\d.e\s,;]+$' then {numbers}
        when {is_name} then array({cell})
        else {words} end"""
    return rf"""case when {cell} rlike r'{_IS_BRACKETED}' then coalesce(from_json({cell}, 'array<string>'), {listed})
        when {cell} is not null then {_split(cell, separators)} end"""


def _split(text: str, separators: str) -> str:
    marks = separators.replace(" ", "")
    at_spaces = rf"split(trim({text}), r'\s+')" if " " in separators else f"array({text})"
    if not marks:
        return at_spaces
    return rf"if({text} rlike '[{marks}]', split(trim({text}), r'\s*[{marks}]\s*'), {at_spaces})"


def is_list(cell: str, separators: str) -> bool:
    """Return whether `list_in` would make anything else of a cell than the one value that it spells."""
    return bool(re.match(_IS_BRACKETED, cell)) or any(mark in cell for mark in separators)


def is_list_in(cell: str, separators: str) -> str:
    """Return `is_list` as SQL. Searching for single marks is far quicker than the pattern, which few cells reach."""
    has_bracket = " or ".join(f"contains({cell}, '{mark}')" for mark in "[({")
    tests = [f"contains({cell}, '{mark}')" for mark in separators]
    return " or ".join([*tests, f"(({has_bracket}) and {cell} rlike r'{_IS_BRACKETED}')"])


def free_separators(known: DataFrame) -> str | None:
    """Return the separators that no known `id` holds, or None if the ids themselves look like lists.

    Only at those can a cell be cut with no doubt: "N1 N2" is two ids, unless there are ids such as "Toy Story".
    """
    if known.schema["id"].dataType.typeName() != "string":
        return SEPARATORS
    text = F.trim("id")
    tests = [text.rlike(_IS_BRACKETED), *(text.contains(mark) for mark in SEPARATORS)]
    has_brackets, *is_held = known.agg(*map(F.max, tests)).collect()[0]
    return None if has_brackets else "".join(mark for mark, held in zip(SEPARATORS, is_held, strict=True) if not held)


def separators_of_tags(examples: Sequence[str], are_lists: bool = False) -> str | None:
    """Return the separators by which cells are lists of tags, or None if each cell is one name.

    In "Action|Comedy" and "Comedy|Drama", what follows the mark in one cell leads another. In paths such as
    "Home|Kitchen" and names such as "Smith, John" it does not. Cells that `are_lists` for certain need no such proof.
    """
    if any(re.match(r"(?s)\s*\[.*\]\s*$", example) for example in examples):
        return ""
    for mark in "|;,":
        cut = [[part.strip() for part in example.split(mark)] for example in examples]
        later = {part for parts in cut for part in parts[1:]}
        if later and (are_lists or 2 * len(later & {parts[0] for parts in cut}) >= len(later)):
            return mark
    return "" if are_lists else None


def label_of(text: str, type_name: str) -> str:
    """Return SQL for a group or a category in the one spelling under which it is matched: 5 for 5.0, true for True.

    `text` is the value cast to text, and `type_name` is SQL for the name of the type that it had. NaN is null.
    """
    number = f"if({type_name} like '%float%', try_cast({text} as float), try_cast({text} as double))"
    of_a_float = f"if(isnan({number}), null, if({number} % 1 = 0, string(try_cast({number} as long)), {text}))"
    whole = rf"regexp_replace({text}, r'^(-?\d+)\.0+$', '$1')"
    return f"""case when {type_name} rlike 'float|double' then {of_a_float}
        when lower({text}) in ('true', 'false') then lower({text}) else {whole} end"""


def groups_in(column: str) -> str:
    """Return SQL for a value or a list of values as a sorted list of distinct labels.

    It takes a column of any type, since a declarative pipeline does not tell its types.
    """
    kind, text = f"typeof({column})", f"cast({column} as string)"
    printed = rf"regexp_extract_all({text}, r'[^\[\], ]+', 0)"
    # Over Spark Connect, the name of a type of text may end with its collation.
    values = f"""case when {kind} like 'string%' then coalesce({list_in(text)}, array({text}))
        when {kind} like 'array<string%' then from_json(to_json(array({column})), 'array<array<string>>')[0]
        when {kind} like 'array%' then transform({printed}, one -> nullif(one, 'null'))
        else array({text}) end"""
    return f"array_sort(array_distinct(transform({values}, label -> {label_of('label', kind)})))"


def number_in(text: str) -> str:
    """Return SQL for the number in a text, which may have a decimal comma."""
    return f"try_cast(translate({text}, ',\N{MINUS SIGN}', '.-') as double)"


def vector_in(cell: str) -> str:
    """Return SQL for the numbers of a vector in any usual brackets, or as NumPy and PyTorch print it."""
    bare = rf"regexp_replace({cell}, r'(?:np\.float\d+|tensor)\(([^()\[]*)\)', '$1')"
    inside = rf"regexp_replace({bare}, r'^\s*[A-Za-z.]*[\[({{<]+\s*|\s*,?\s*[\])}}>]+\s*(,\s*\w+=.*)?$|[\x22\x27]', '')"
    # [1,5; 2,5] and [1,5 2,5] have decimal commas, while [1,5,2,5] is four numbers.
    parts = rf"""case when {cell} like '%;%' then split({inside}, r'\s*;\s*')
        when {cell} not like '%.%' and {cell} rlike r'\d,\d' and {cell} rlike r'\d,?\s+[-\d]'
            then split({inside}, r',?\s+')
        else split({inside}, r'\s*,\s*|\s+') end"""
    return f"if({inside} = '', null, transform({parts}, part -> {number_in('part')}))"


def require_readable_vectors(first_cells: Iterable[str | None], name: str) -> None:
    """Raise `InputError` with the cause if one of these cells holds a vector in a form that is not read."""
    examples = [cell for cell in first_cells if cell]
    if examples and all(re.fullmatch(rf"[01]{{{max(2, len(examples[0]))}}}", example) for example in examples):
        raise InputError(f"{name}: the vector {examples[0][:40]!r} is a string of bits. Save it as a list of 0 and 1.")
    for example in examples[:1]:
        for pattern, cause in _UNREADABLE_VECTORS.items():
            if re.search(pattern, example.strip()):
                raise InputError(f"{name}: the vector {example[:40]!r} {cause}.")
