"""Keep compiled kernels on disk, where upgrades, damage and other processes cannot mix them up.

Each entry is one file with a checksum, and is written whole or not at all. Its folder is named
after the kernels' sources, and within that after the compiler and the processor.
"""

import hashlib
import os
import shutil
import sys
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

import numba
import numpy as np
from llvmlite import binding

_PACKAGE = Path(__file__).parents[1]


def digest(*parts: object) -> str:
    """Give a short name that stands for some values."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:20]


def stamped_sources() -> dict[Path, bytes]:
    """Read every source that mentions a kernel, and the one that holds the version."""
    sources = {}
    for path in sorted(_PACKAGE.rglob("*.py")):
        with suppress(OSError):  # Such as the dangling link of an editor's lock.
            source = path.read_bytes()
            if b"kernel" in source.lower() or b"__version__ =" in source:
                sources[path] = source
    return sources


# A compiled kernel holds copies of those that it calls, so a change to one outdates them all.
# The stamp is taken at import, so that a process which runs through an upgrade stays with its own.
_SOURCES = hashlib.sha256(b"".join(stamped_sources().values())).hexdigest()[:20]


def _machine() -> str:
    """Name all else that the machine code depends on."""
    settings = numba.config
    features = settings.CPU_FEATURES
    if features is None:
        with suppress(RuntimeError):  # Not every system tells.
            features = binding.get_host_cpu_features().flatten()
    processor = settings.CPU_NAME or binding.get_host_cpu_name()
    versions = sys.implementation.cache_tag, numba.__version__, np.__version__
    return digest(versions, binding.get_process_triple(), processor, features, settings.BOUNDSCHECK)


@cache
def folders() -> list[Path]:
    """Give the places of the cache. All are read, and the first that is writable is written."""
    name = f"parasurv-{digest(str(_PACKAGE))}"
    if numba.config.CACHE_DIR:
        roots = [Path(numba.config.CACHE_DIR, name)]
    else:
        home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
        roots = [_PACKAGE / "__pycache__" / "kernels"]
        with suppress(RuntimeError):  # A service may have no home.
            roots.append(Path(home or Path.home() / ".cache", name))
    return [root / _SOURCES / _machine() for root in roots]


@cache
def names() -> frozenset[str]:
    """Give the names of the entries that were there when this process first looked."""
    found: set[str] = set()
    for folder in folders():
        with suppress(OSError):
            found.update(os.listdir(folder))
    return frozenset(found)


def read(name: str) -> Iterator[bytes]:
    """Yield each sound copy of an entry."""
    for folder in folders():
        with suppress(OSError):
            content = (folder / name).read_bytes()
            # Damaged machine code still unpickles, and would then run.
            if content[:32] == hashlib.sha256(content[32:]).digest():
                yield content[32:]


def write(name: str, content: bytes) -> None:
    """Store an entry. Failing to, as on a full disk, only costs later processes some time."""
    if (folder := writable_folder()) is None:
        return
    draft = folder / f".{uuid.uuid4().hex}"
    try:
        draft.write_bytes(hashlib.sha256(content).digest() + content)
        draft.replace(folder / name)
    except OSError:
        with suppress(OSError):
            draft.unlink()


def writable_folder() -> Path | None:
    """Find or make the folder to write to. A new one replaces those of older sources."""
    for folder in folders():
        with suppress(OSError):
            if not folder.is_dir():
                folder.mkdir(parents=True, exist_ok=True)
                for other in folder.parents[1].iterdir():
                    if other.name != _SOURCES:
                        shutil.rmtree(other, ignore_errors=True)
            with tempfile.TemporaryFile(dir=folder):
                return folder
    return None
