"""From a location or a Python object to checked rows in the pipeline's columns.

`sources` opens what the caller named, through `files` or `in_memory`. `request` picks the `columns` and applies the
`rules`. `checks` then refuses or sets aside the invalid rows. Throughout, a parameter `name` is what messages call the
input, such as "users" or "exclude".
"""
