"""The small jobs around a search: splitting ratings, judging lists on held-out pairs, and folding in new users."""
