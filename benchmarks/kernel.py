"""The kernel's multiply-adds a second on one core, as a share of what the processor can do. It needs x86 and `cc`.

    python -m benchmarks.kernel FOLDER [FOLDER ...]

The time is all that is spent in the kernel during a search, true scores and lists included. Only the 8-bit
multiply-adds are counted.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
from threadpoolctl import threadpool_limits

from alsh_spark.config.settings import Settings
from alsh_spark.core import kernel
from alsh_spark.core.data.queries import Queries
from alsh_spark.core.search.costs import batch_users
from alsh_spark.core.search.node import Node
from alsh_spark.core.tuning.tuner import tuned_node
from benchmarks.workload import Workload

_K = 10


def peak(back_end: str) -> float:
    """The multiply-adds a second of this back end's instructions, with nothing else to do."""
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["cc", "-O2", Path(__file__).with_name("peak.c"), "-o", f"{folder}/peak"], check=True)
        return max(float(subprocess.check_output([f"{folder}/peak", back_end])) for _ in range(3))


def reached(node: Node, users: np.ndarray) -> float:
    """The multiply-adds a second inside the kernel, while a batch of users is searched."""
    native = kernel.native
    seconds = multiply_adds = 0.0

    def timed_scan(back_end, lists, cells, visitors, probes):
        nonlocal seconds, multiply_adds
        start = time.perf_counter()
        pairs = native.scan(back_end, lists, cells, visitors, probes)
        seconds += time.perf_counter() - start
        multiply_adds += pairs * visitors.codes.shape[1]
        return pairs

    timed = SimpleNamespace(scan=timed_scan, offer=native.offer, back_ends=native.back_ends)
    with threadpool_limits(1), patch.object(kernel, "native", timed):
        node.top_k(Queries.of(users), _K, np.inf)
    return multiply_adds / seconds if seconds else 0.0


def main() -> None:
    peaks = {name: peak(name) for name in kernel.back_ends() if name.startswith("avx")}
    for folder in sys.argv[1:]:
        workload = Workload(Path(folder))
        users = workload.users[workload.shuffled]
        node = tuned_node(workload.items, users[-10_000:], len(users), Settings(_K))
        for name, most in peaks.items():
            with patch.dict(os.environ, ALSH_SPARK_KERNEL=name):
                rate = reached(node, users[: batch_users(users.shape[1], _K)])
            print(f"{workload.name}, {name}: {rate / 1e9:.0f} of {most / 1e9:.0f} billion a second, {rate / most:.0%}")


if __name__ == "__main__":
    main()
