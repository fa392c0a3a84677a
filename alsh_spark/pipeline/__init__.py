"""The four steps on DataFrames (transform, explode, join, reduce), and the two plans that run them."""
