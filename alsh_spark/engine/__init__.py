"""One run through the five steps: read, build, search, shape and publish.

Start at `run.py`. The other modules are the ways into it, such as a nightly job, an update or a stream.
"""
