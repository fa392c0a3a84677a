"""Serialising an object as one run of bytes, from which its NumPy and Arrow arrays can be read without a copy.

The bytes are a header of sizes, a pickle, and then the pickle's large buffers, each aligned to 64 bytes. Blobs travel
only between the processes of one job. A saved index holds none.
"""

import pickle
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark import cloudpickle

_ALIGNMENT = 64


class Blob:
    """The serialised form of an object. It refers to the object's arrays, and copies them only as chunks are taken."""

    def __init__(self, value: Any) -> None:
        buffers: list[pickle.PickleBuffer] = []
        pickled = cloudpickle.dumps(value, protocol=5, buffer_callback=buffers.append)
        views = [memoryview(pickled), *(buffer.raw() for buffer in buffers)]
        header = np.array([len(views), *map(len, views)], "<i8").tobytes()
        self._views = [part for view in (memoryview(header), *views) for part in (view, _padding(len(view)))]
        self.size = sum(map(len, self._views))

    def chunks(self, size: int) -> Iterator[bytes]:
        """Yield the bytes in order, `size` at a time."""
        held: list[memoryview] = []
        room = size
        for view in self._views:
            while len(view) >= room:
                yield b"".join([*held, view[:room]])
                held = []
                view = view[room:]
                room = size
            held.append(view)
            room -= len(view)
        if room < size:
            yield b"".join(held)

    def tables(self, size: int) -> Iterator[pa.Table]:
        """Yield each chunk as a table with one row of (start, bytes), so that the chunks can travel in any order."""
        for number, chunk in enumerate(self.chunks(size)):
            yield pa.table({"start": [number * size], "bytes": [chunk]})


def from_bytes(buffer: Any) -> Any:
    """Return the object that a blob's bytes hold. Its arrays are views of `buffer`."""
    whole = memoryview(buffer)
    count = int(np.frombuffer(whole, "<i8", 1)[0])
    start = 0
    views = []
    for size in [8 * (count + 1), *np.frombuffer(whole, "<i8", count, 8).tolist()]:
        views.append(whole[start : start + size])
        start += size + len(_padding(size))
    return pickle.loads(views[1], buffers=views[2:])


def from_tables(tables: list[pa.Table]) -> Any:
    """Return the object that rows of (start, bytes) hold.

    The list is emptied on the way, so that the bytes are held only once.
    """
    whole = np.empty(sum(chunk.as_buffer().size for table in tables for chunk in table["bytes"]), np.uint8)
    while tables:
        table = tables.pop()
        for start, chunk in zip(table["start"].to_pylist(), table["bytes"], strict=True):
            values = np.frombuffer(chunk.as_buffer(), np.uint8)
            whole[start : start + len(values)] = values
    return from_bytes(whole)


def _padding(size: int) -> memoryview:
    return memoryview(bytes(-size % _ALIGNMENT))
