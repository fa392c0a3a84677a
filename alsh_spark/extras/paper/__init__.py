"""The paper's theory, and its experiments and figures on any vectors. `alsh-spark theory` and `evaluate` use these."""
