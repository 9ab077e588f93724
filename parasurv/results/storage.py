"""The file format: a zip archive of one JSON document and its arrays, with nothing pickled."""

import contextlib
import io
import json
import math
import os
import shutil
import uuid
import zipfile
import zlib
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from parasurv.runtime.errors import InputError
from parasurv.runtime.state import Portable, check_version, pack, unpack

_SIGNS_OF_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    LookupError,
    OSError,
    OverflowError,
    RuntimeError,
    TypeError,
    ValueError,
)


class Savable(Portable):
    """Anything that `parasurv.load` can bring back."""

    def save(self, path: str | os.PathLike[str], *, remove_data: bool = False) -> None:
        """Write the result to a file, without its training rows.

        An existing file keeps its permissions, and a failed save leaves it whole. `parasurv.load`
        reads the file back.

        Parameters
        ----------
        path : str or path-like
            The file to write.
        remove_data : bool
            Accepted as in statsmodels. Either way the file has no rows, and the result keeps them.
        """
        _write(self, path)


def _write(result: Savable, path: str | os.PathLike[str]) -> None:
    """Write beside the target and then rename, so that the target is never half written."""
    arrays: list[np.ndarray] = []

    def detach(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: detach(item) for key, item in value.items()}
        if isinstance(value, list):
            return [detach(item) for item in value]
        if isinstance(value, np.ndarray):
            arrays.append(value)
            return {"array": len(arrays) - 1}
        is_odd = isinstance(value, float) and not math.isfinite(value)  # JSON has no inf or NaN.
        return {"float": str(value)} if is_odd else value

    document = json.dumps(detach(pack(result, with_rows=False)), allow_nan=False)
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        # Whoever opens the draft keeps that access, so it starts private where the target may be.
        mode = 0o600 if target.exists() else 0o666
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            _copy_permissions(target, draft)
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                archive.writestr("state.json", document)
                for number, array in enumerate(arrays):
                    with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except (FileNotFoundError, PermissionError) as error:
        raise type(error)(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        draft.unlink(missing_ok=True)


def _copy_permissions(target: Path, draft: Path) -> None:
    """Pass on the group, owner, mode and access lists, as far as there are any and we may."""
    if hasattr(os, "chown"):
        with contextlib.suppress(OSError):
            old = target.stat()
            os.chown(draft, -1, old.st_gid)
            os.chown(draft, old.st_uid, -1)  # Only root may, so this comes last.
    with contextlib.suppress(OSError):
        shutil.copystat(target, draft)


def _extract(archive: zipfile.ZipFile, name: str) -> io.BytesIO:
    """Read a member in small steps, trusting no stated size. Its end verifies the checksum."""
    content = io.BytesIO()
    with archive.open(name) as member:
        shutil.copyfileobj(member, content)
    content.seek(0)
    return content


def _read_array(content: io.BytesIO) -> np.ndarray:
    """Check the header first, since NumPy allocates whatever it claims."""
    npy = np.lib.format
    is_short = npy.read_magic(content) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_short else npy.read_array_header_2_0
    shape, _, dtype = read_header(content)
    claimed = math.prod(shape) * dtype.itemsize
    held = len(content.getbuffer()) - content.tell()
    if claimed != held:
        raise ValueError(f"an array claims {claimed:,} bytes, but has {held:,}")
    content.seek(0)
    return npy.read_array(content, allow_pickle=False)


def _read(file: BinaryIO) -> Any:
    with zipfile.ZipFile(file) as archive:

        def attach(value: dict[str, Any]) -> Any:
            if value.keys() == {"array"}:
                return _read_array(_extract(archive, f"{value['array']}.npy"))
            return float(value["float"]) if value.keys() == {"float"} else value

        document = _extract(archive, "state.json").getvalue()
        check_version(json.loads(document))  # A newer format may keep its arrays otherwise.
        return unpack(json.loads(document, object_hook=attach))


def load(path: str | os.PathLike[str]) -> Any:
    """Read a result that its `save` method wrote.

    The result evaluates its formula, which is Python code, so load only files that you trust.

    Parameters
    ----------
    path : str or path-like
        The file to read.

    Returns
    -------
    result
        Of the kind that was saved. It has no training rows, and refuses what needs them.
    """
    with open(path, "rb") as file:
        try:
            return _read(file)
        except InputError:
            raise
        except _SIGNS_OF_DAMAGE as error:
            raise InputError(
                f"{os.fspath(path)!r} is damaged, or was not written by parasurv's save ({error})."
            ) from error
