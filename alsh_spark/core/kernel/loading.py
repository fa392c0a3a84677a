"""Finding the compiled kernel: the one that pip built for this machine, or one that the package carries for it.

Native code is loaded only from this package. From a zip it goes through memory, and never through a folder in which
another user could replace it.
"""

import ctypes
import importlib
import importlib.machinery
import importlib.util
import pkgutil
import platform
import sys
from contextlib import suppress
from pathlib import Path
from types import ModuleType

_PACKAGE = __name__.rpartition(".")[0]
_MODULE = f"{_PACKAGE}._native"
_CLOSE_ON_EXEC = 1


def carried_name(machine: str) -> str:
    """Return where in this folder a package carries the kernel for a processor."""
    return f"carried/{sys.platform}-{machine}.so"


def load_native() -> ModuleType | None:
    """Return the kernel, or None if there is none that this machine can load."""
    with suppress(ImportError):
        return importlib.import_module(_MODULE)
    with suppress(ImportError, OSError):
        if path := _carried_path():
            loader = importlib.machinery.ExtensionFileLoader(_MODULE, path)
            spec = importlib.util.spec_from_file_location(_MODULE, path, loader=loader)
            assert spec is not None
            module = importlib.util.module_from_spec(spec)
            loader.exec_module(module)
            return module
    return None


def _carried_path() -> str | None:
    name = carried_name(platform.machine())
    if (file := Path(__file__).parent / name).is_file():
        return str(file)
    if sys.platform != "linux":
        return None
    code = pkgutil.get_data(_PACKAGE, name)
    # The descriptor stays open, so that no other library is ever loaded under the same path.
    descriptor = _file_in_memory()
    with open(descriptor, "wb", closefd=False) as memory:
        memory.write(code or b"")
    return f"/proc/self/fd/{descriptor}"


def _file_in_memory() -> int:
    """Return the descriptor of a new file that has no path. conda's and uv's Python have no `os.memfd_create`."""
    create = getattr(ctypes.CDLL(None, use_errno=True), "memfd_create", None)
    descriptor = -1 if create is None else int(create(b"alsh-spark-kernel", _CLOSE_ON_EXEC))
    if descriptor < 0:
        raise OSError(ctypes.get_errno(), "no file can be made in memory")
    return descriptor
