"""PureSVD: the truncated SVD of the ratings matrix R, from which user and item vectors come. `solve` is the entry."""
