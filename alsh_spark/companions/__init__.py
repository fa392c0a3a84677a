"""The small jobs around a search: splitting ratings, judging lists on held-out pairs, and folding in new users."""

STOPS_AT = ("ambiguous-column",)
"""These jobs have no `strict` gate, so they stop at the warnings that name two readings."""
