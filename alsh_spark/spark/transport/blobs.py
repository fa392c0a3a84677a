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
        self.views = [part for view in (memoryview(header), *views) for part in (view, _padding(len(view)))]
        self.size = sum(map(len, self.views))

    def chunks(self, size: int) -> Iterator[bytes]:
        """Yield the bytes in order, `size` at a time."""
        held: list[memoryview] = []
        room = size
        for view in self.views:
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
        """Yield each chunk as a table with one row of (start, size, bytes), for `Assembly`."""
        for number, chunk in enumerate(self.chunks(size)):
            yield pa.table({"start": [number * size], "size": [self.size], "bytes": [chunk]})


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


class Assembly:
    """The bytes of a blob, which are put in place as its chunks arrive in any order."""

    def __init__(self) -> None:
        self._whole = np.empty(0, np.uint8)

    def add(self, rows: pa.Table | pa.RecordBatch) -> None:
        """Copy in some rows of (start, size, bytes), where the size is that of the whole blob."""
        for start, size, chunk in zip(rows["start"].to_pylist(), rows["size"].to_pylist(), rows["bytes"], strict=True):
            if not len(self._whole):
                self._whole = np.empty(size, np.uint8)
            values = np.frombuffer(chunk.as_buffer(), np.uint8)
            self._whole[start : start + len(values)] = values

    def value(self) -> Any:
        """Return the object, once all chunks are there."""
        return from_bytes(self._whole)


def _padding(size: int) -> memoryview:
    return memoryview(bytes(-size % _ALIGNMENT))
