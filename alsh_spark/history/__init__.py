"""A job's own earlier nights, and whether tonight is unlike them.

`nights` says what is kept of each run, and `tonight` gathers that. `expected` works out the range in which a figure
should lie, `accidents` says which falls stop a run, and `unusual` words the findings.
"""
