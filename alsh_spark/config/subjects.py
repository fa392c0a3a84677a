"""The subjects under which `--help` and the manual list the options of the commands that search."""

from collections.abc import Iterable
from dataclasses import Field
from typing import Any

OTHERS = "Options"
"""The subject of an option that is under none below. These come first."""

SUBJECTS = {
    "Inputs": "users items als_model index remove lists user_details item_details encoding on_invalid",
    "Output": (
        "output output_table output_format layout skip_empty_lists overwrite keep_runs keep_user_cols keep_item_cols "
        "report html refresh dry_run"
    ),
    "The search": "k direction recall method seed",
    "Filters": "exclude seen_col allow deny candidates group_col where min_score max_score",
    "Scores": "similarity item_weight_col user_bias_col item_bias_col global_mean",
    "Shaping the lists": "quota_col quota diversity max_users_per_item capacity_col several_vectors",
    "Reasons": "because vector_name_col",
    "Users with no vector": "cold_users cold_from_exclude fallback",
    "Gates": "min_recall max_shrink strict stop_if_unusual ignore_warnings",
    "Columns and lines": (
        "user_id_col user_features_col item_id_col item_features_col exclude_user_col exclude_item_col "
        "user_details_id_col user_details_columns item_details_id_col item_details_columns "
        "exclude_layout candidates_layout"
    ),
    "Spark": "master plan nodes task_memory_mb verbose",
    "The paper's knobs": "z norm_powers max_norm bucket_width hashes tables norm_ranges",
}
"""The names of each subject's options, in the order in which they are shown."""

RULES = " ".join(SUBJECTS[title] for title in ("Filters", "Scores", "Shaping the lists", "Reasons")).split()
"""The options that decide what a list holds."""


def by_subject(options: Iterable[Field[Any]]) -> dict[str, list[Field[Any]]]:
    """Return the options of each subject that has any."""
    left = {option.name: option for option in options}
    grouped = {title: [left.pop(name) for name in names.split() if name in left] for title, names in SUBJECTS.items()}
    return {title: own for title, own in ({OTHERS: list(left.values())} | grouped).items() if own}
