"""Build the zip for `spark-submit --py-files` and the wheel, each for x86-64 and ARM at once.

Both carry the kernel for each processor that this machine has a compiler for, and use NumPy on any other. On Debian
and Ubuntu, the other processor's compiler is the package gcc-aarch64-linux-gnu or gcc-x86-64-linux-gnu.

Usage: python scripts/package.py [FOLDER] [options of `pip wheel`]
"""

import platform
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
FLAGS = ["-shared", "-fPIC", "-O3", "-ffp-contract=off", "-fvisibility=hidden", "-s"]


def main(folder: str = "dist", *pip_options: str) -> None:
    """Write `alsh_spark.zip` and the wheel to a folder."""
    dist = Path(folder).resolve()
    with tempfile.TemporaryDirectory() as scratch:
        source = Path(scratch)
        shutil.copytree(
            ROOT / "alsh_spark", source / "alsh_spark", ignore=shutil.ignore_patterns("*.so", "__pycache__")
        )
        for machine in ("x86_64", "aarch64"):
            print(f"{machine}: {compile_kernel(source / 'alsh_spark' / 'core' / 'kernel', machine)}")
        pip = [sys.executable, "-m", "pip"]
        with tempfile.TemporaryDirectory() as carried:
            # The driver parses `where` with sqlglot, which is pure Python, and which a cluster may lack.
            subprocess.run([*pip, "install", "--quiet", "--no-compile", "--target", carried, "sqlglot"], check=True)
            shutil.copytree(source, carried, dirs_exist_ok=True)
            shutil.make_archive(str(dist / "alsh_spark"), "zip", carried)
        # Without setup.py, the wheel is one for any platform.
        for name in ("pyproject.toml", "README.md"):
            shutil.copy(ROOT / name, source)
        for old in dist.glob("alsh_spark-*-py3-none-any.whl"):
            old.unlink()
        wheel = ["wheel", "--quiet", "--no-deps", "--wheel-dir", str(dist), *pip_options]
        subprocess.run([*pip, *wheel, scratch], check=True)
    print(*sorted(dist.glob("alsh_spark*")), sep="\n")


def compile_kernel(kernel: Path, machine: str) -> str:
    """Build the kernel for Linux on one processor, and return what happened in words."""
    is_own = (sys.platform, platform.machine()) == ("linux", machine)
    compiler = "cc" if is_own else f"{machine}-linux-gnu-gcc"
    if not shutil.which(compiler):
        return f"NumPy, since there is no {compiler}"
    target = kernel / "carried" / f"linux-{machine}.so"
    target.parent.mkdir(exist_ok=True)
    # The stable ABI is the same on both processors, so this Python's headers serve for either.
    headers = Path(sysconfig.get_path("include"))
    own_config = headers.parent / str(sysconfig.get_config_var("MULTIARCH")) / headers.name / "pyconfig.h"
    with tempfile.TemporaryDirectory() as scratch:
        copy = Path(shutil.copytree(headers, Path(scratch, "include"))) if headers.is_dir() else Path(scratch)
        if own_config.exists():
            shutil.copy(own_config, copy)
        command = [compiler, *FLAGS, f"-I{copy}", *map(str, sorted(kernel.glob("*.c"))), "-o", str(target)]
        built = subprocess.run(command, capture_output=True, text=True)
    return f"NumPy, since {compiler} failed:\n{built.stderr}" if built.returncode else "the compiled kernel"


if __name__ == "__main__":
    main(*sys.argv[1:])
