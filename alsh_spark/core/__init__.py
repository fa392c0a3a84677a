"""The search itself, in NumPy. Nothing here imports Spark."""
