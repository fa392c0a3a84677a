"""The jobs around a search: factorizing and splitting ratings, judging lists, folding in, and the paper's tests."""
