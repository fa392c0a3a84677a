"""The paper's formulas, on NumPy arrays. None of this needs Spark."""

from alsh_spark.core.methods.lsh.l2 import append_halves, append_norm_powers, floor_hash
from alsh_spark.extras.paper.theory import collision_bounds, collision_probability, optimal_rho, rho, table_sizes

__all__ = [
    "append_halves",
    "append_norm_powers",
    "collision_bounds",
    "collision_probability",
    "floor_hash",
    "optimal_rho",
    "rho",
    "table_sizes",
]
