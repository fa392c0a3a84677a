"""The inputs and the columns that say what a list may hold: pairs, lists of items, and kept columns."""
