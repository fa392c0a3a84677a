"""For Euclidean distance, moving and scaling all vectors alike, so that the items lie around 0 at a length near 1.

Spark does this in double precision. Distances only change by the scale.
"""

from dataclasses import replace

import numpy as np
from pyspark.sql import functions as F

from alsh_spark.core.search.node import VectorSpace
from alsh_spark.inputs.checks.vectors import Vectors

_SAMPLED_ITEMS = 500


def with_centre(space: VectorSpace, items: Vectors) -> VectorSpace:
    """Return the space with the median of some items as its centre, and about their spread as its unit."""
    rows = items.frame.where(F.size("features") == space.dimensions).orderBy(F.xxhash64("id")).select("features")
    sample = np.array([row[0] for row in rows.head(_SAMPLED_ITEMS)], np.float64)
    sample = sample[np.isfinite(sample).all(axis=1)]
    if not len(sample):
        return replace(space, centre=(0.0,) * space.dimensions, distance_unit=1.0)
    centre = np.median(sample, axis=0)
    lengths = np.linalg.norm(sample - centre, axis=1)
    spread = np.median(lengths) or lengths.max() or 1
    return replace(space, centre=tuple(centre.tolist()), distance_unit=2.0 ** round(np.log2(spread)))


def centred(vectors: Vectors, space: VectorSpace) -> Vectors:
    """Return vectors as a space with a centre needs them. One of a wrong length keeps it, and is refused later."""
    if not space.distance_unit:
        return vectors
    centre = F.array(*map(F.lit, space.centre))
    moved = F.transform(
        "features", lambda value, at: (value - F.coalesce(F.get(centre, at), F.lit(0))) / space.distance_unit
    )
    return replace(vectors, frame=vectors.frame.withColumn("features", moved), value_type="double")
