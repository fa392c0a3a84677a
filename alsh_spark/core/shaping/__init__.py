"""Shaping: which of a user's best items stay in its list, and in what order. It follows the search and its filters."""
