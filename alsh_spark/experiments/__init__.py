"""The paper's experiments and figures, and the comparison of methods, on any vectors."""
