"""Reading text files as people really save them.

`decode` turns bytes into lines, and `dialect` and `sniffing` recognise how the lines are written. `lines` cuts them
into *fields*, which `reading` does in Spark's tasks. `positions` says which fields hold what, and `values` types them.
"""
