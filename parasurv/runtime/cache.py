"""Numba's cache of compiled kernels, made safe against upgrades and damaged files."""

import contextlib
import hashlib
import pickle
from collections.abc import Callable
from pathlib import Path

from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.serialize import dumps


def _stamp_sources(package: Path) -> bytes:
    """Hash every source that mentions a kernel, and the one that holds the version."""
    digest = hashlib.sha256()
    for path in sorted(package.rglob("*.py")):
        with contextlib.suppress(OSError):  # Such as the dangling link of an editor's lock.
            source = path.read_bytes()
            if b"kernel" in source or b"__version__ =" in source:
                digest.update(source)
    return digest.digest()


# Taken at import, so that a process which runs through an upgrade stamps its old code as old.
_SOURCES = _stamp_sources(Path(__file__).parents[1])


class _CheckedFiles(IndexDataCacheFile):
    """Treats an index or an entry that is not what was written as absent."""

    def save(self, key: object, data: object) -> None:
        entry = dumps((self._source_stamp, key, data))
        with contextlib.suppress(OSError):  # A full disk only costs the next process some time.
            super().save(key, (hashlib.sha256(entry).digest(), entry))

    def load(self, key: object) -> object:
        with contextlib.suppress(Exception):  # Unpickling garbage may raise anything.
            checksum, entry = super().load(key)
            # Damaged machine code still unpickles, and would then run.
            if checksum == hashlib.sha256(entry).digest():
                stamp, own_key, data = pickle.loads(entry)
                # Numba reuses its files' names, and writes the index before the entry.
                if (stamp, own_key) == (self._source_stamp, key):
                    return data
        return None

    def _load_index(self) -> dict[object, str]:
        with contextlib.suppress(Exception):
            return super()._load_index()
        return {}


class KernelCache(FunctionCache):
    """Goes stale when any kernel changes: a compiled kernel holds copies of those that it calls."""

    def __init__(self, function: Callable[..., object]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp(), _SOURCES
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)
