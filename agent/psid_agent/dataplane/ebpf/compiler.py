"""Compiles the BPF programs once for each version of their source."""

import os
import shutil
import subprocess
import sysconfig
from pathlib import Path

from psid_agent import shipped
from psid_agent.errors import PsidError
from psid_agent.model import limits
from psid_agent.runtime.recipe import cache_dir, fingerprint

SOURCES = Path(__file__).parents[1] / "bpf"
HOOKS = ("xdp", "tc", "tracepoints")

# The C sees each limit as MAX_<name>.
LIMITS = {f"MAX_{name}": value for name, value in vars(limits).items() if name.isupper()}

_FLAGS = (
    *("-O2", "-g", "--target=bpf", "-mcpu=v3"),
    *("-Wall", "-Wextra", "-Wno-unused-parameter", "-Werror"),
    *(f"-D{name}={value}" for name, value in LIMITS.items()),
)


def object_file(hook: str) -> Path:
    """The compiled programs of one hook."""
    return compiled(SOURCES / f"{hook}.c")


def compiled(source: Path) -> Path:
    """The object file that came with the package, or else one in the cache."""
    texts = [each.read_text() for each in sorted({source, *SOURCES.rglob("*.[ch]")})]
    name = f"bpf/{source.stem}-{fingerprint(*_FLAGS, *texts)}.o"
    if (ready := shipped.PACKAGE / "share" / name).exists():
        return ready
    path = cache_dir() / name
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        compile_source(source, path)
    return path


def compile_ahead() -> None:
    """Fill the cache with every program of the package, those of the demos included."""
    for source in shipped.PACKAGE.rglob("*.c"):
        compiled(source)


def compile_source(source: Path, output: Path) -> None:
    if not shutil.which("clang"):
        raise PsidError("compiling the dataplane needs clang and libbpf's headers; install them")
    partial = output.with_suffix(f".{os.getpid()}")
    asm_headers = f"-I/usr/include/{sysconfig.get_config_var('MULTIARCH')}"
    command = ["clang", *_FLAGS, asm_headers, f"-I{SOURCES}", "-c", str(source), "-o", str(partial)]
    result = subprocess.run(command, capture_output=True, text=True)
    if result.returncode != 0:
        raise PsidError(f"{source} does not compile:\n{result.stderr}")
    partial.replace(output)
