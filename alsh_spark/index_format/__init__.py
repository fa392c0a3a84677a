"""A saved index: how a built index is written as Parquet, and opened again by every later release.

`fields` names everything that is stored. `writing` and `reading` move the nodes' rows. `segments` opens an index with
the updates that stand on it, and `edition` saves one.
"""
