"""One .npz file: named arrays and a JSON header, written atomically and read without pickle."""

import contextlib
import json
import math
import os
import secrets
import struct
import zipfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import jax
import jax.numpy as jnp
import numpy as np
from numpy.lib import format as npy

from scg_jax._core.memory import require_memory

FORMAT, VERSION = "scg_jax result", 4
_END_RECORD = struct.Struct("<4s6xH10x")  # of a zip file: its signature, and the number of entries


def write(path: Path, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    """The old file gives way only to a new one that is whole, and on the disk."""
    jax.block_until_ready(arrays)  # unlike a copy to NumPy, this wait ends at Ctrl-C
    stored = {name: _to_numpy(array) for name, array in arrays.items()}
    dtypes = {name: dtype for name, (_, dtype) in stored.items() if dtype is not None}
    header = {"format": FORMAT, "version": VERSION, "dtypes": dtypes, **header}
    entries: dict[str, Any] = {name: array for name, (array, _) in stored.items()}
    path = path.resolve()  # a link stays a link
    draft = path.with_name(f".{path.name[:24]}.{secrets.token_hex(4)}.part")  # names have a limit
    try:
        with open(draft, "xb", opener=partial(_create_like, path)) as file:
            np.savez(file, header=np.array(json.dumps(header)), **entries)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    except OSError as error:
        raise type(error)(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        draft.unlink(missing_ok=True)


def _create_like(old: Path, name: str, flags: int) -> int:
    """Opens a file that is at no time more open than the one it will replace."""
    try:
        like = old.stat()
    except FileNotFoundError:
        return os.open(name, flags, 0o666)
    mode, descriptor = like.st_mode & 0o777, os.open(name, flags, like.st_mode & 0o600)
    if os.name == "posix":
        for owner in (-1, like.st_uid):  # only root may change that, but anyone the group
            with contextlib.suppress(OSError):
                os.fchown(descriptor, owner, like.st_gid)
        is_same_group = os.fstat(descriptor).st_gid == like.st_gid
        with contextlib.suppress(OSError):  # some file systems have no modes
            os.fchmod(descriptor, mode if is_same_group else mode & ~0o070)
    return descriptor


def read(path: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    """The header and the arrays. A `ValueError` says what is wrong with the file."""
    with open(path, "rb") as file:
        if not b"PK".startswith(file.read(2)):
            raise ValueError("it is not an .npz file, so scg_jax.save did not write it")
        with _as_damage():
            archive = zipfile.ZipFile(file)
            entries = {info.filename.removesuffix(".npy"): info for info in archive.infolist()}
            _check_directory(file, list(entries.values()))
        header = _header_of(archive, entries.pop("header", None))
        with _as_damage():
            arrays = {name: _read_array(archive, info) for name, info in entries.items()}
    if pickled := [name for name, array in arrays.items() if array is None]:
        raise ValueError(f"it is damaged: {pickled[0]} holds Python objects")
    dtypes = header["dtypes"]
    return header, {name: _from_numpy(array, dtypes.get(name)) for name, array in arrays.items()}


@contextlib.contextmanager
def _as_damage() -> Iterator[None]:
    """zipfile, zlib and NumPy's parser raise errors of a dozen kinds."""
    try:
        yield
    except MemoryError:  # the sizes have been checked, so the file is not at fault
        raise
    except Exception as error:
        raise ValueError(f"it is truncated or damaged ({error})") from error


def _check_directory(file: BinaryIO, entries: list[zipfile.ZipInfo]) -> None:
    """It has no checksum, and a wrong length in it hides the entries that follow."""
    size = file.seek(-_END_RECORD.size, os.SEEK_END) + _END_RECORD.size
    signature, count = _END_RECORD.unpack(file.read())
    if signature == b"PK\5\6" and count != min(len(entries), 0xFFFF):
        raise ValueError(f"it lists {len(entries)} of its {count} arrays")
    stored = sum(info.compress_size for info in entries)
    if stored > size:
        raise ValueError(f"it declares {stored:,} bytes, but has {size:,}")
    require_memory(sum(info.file_size for info in entries) - stored, "unpacking it", "")


def _read_array(archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> Any:
    """None for pickled objects. NumPy would allocate whatever the array's own header declares."""
    with archive.open(info) as entry:
        is_short = npy.read_magic(entry) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if is_short else npy.read_array_header_2_0)(
            entry
        )
        if dtype.hasobject:
            return None
        declared, held = math.prod(shape) * dtype.itemsize, info.file_size - entry.tell()
        if declared != held:  # also, only reading to the end tests the checksum
            raise ValueError(f"{info.filename} declares {declared:,} bytes, but has {held:,}")
        entry.seek(0)
        return npy.read_array(entry, allow_pickle=False)


def _header_of(archive: zipfile.ZipFile, info: zipfile.ZipInfo | None) -> dict[str, Any]:
    with _as_damage():
        text = str(info and _read_array(archive, info))
    try:
        header = json.loads(text)
        is_ours = header["format"] == FORMAT
    except (KeyError, TypeError, ValueError):
        is_ours = False
    if not is_ours:
        raise ValueError("it is an archive that scg_jax.save did not write")
    if type(header["version"]) is not int or header["version"] < 1:
        raise ValueError(f"it is damaged: its format version is {header['version']!r}")
    if header["version"] > VERSION:
        raise ValueError(
            f"it has format version {header['version']}, from a newer scg_jax, and this one reads "
            f"up to version {VERSION}"
        )
    return header


def _to_numpy(array: Any) -> tuple[np.ndarray, str | None]:
    """NumPy's format has no keys and no bfloat16, so those go as integers, with their own name."""
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        return np.asarray(jax.random.key_data(array)), f"key:{jax.random.key_impl(array)}"
    array = np.asarray(array)
    if array.dtype.type.__module__ == "numpy":
        return array, None
    return array.view(f"uint{8 * array.dtype.itemsize}"), array.dtype.name


def _from_numpy(array: np.ndarray, dtype: str | None) -> Any:
    if dtype is not None and dtype.startswith("key:"):
        return jax.random.wrap_key_data(jnp.asarray(array), impl=dtype.removeprefix("key:"))
    array = array if dtype is None else array.view(jnp.dtype(dtype))
    # Without x64, JAX would round away half of the digits.
    is_held_whole = jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype
    return jax.device_put(array) if is_held_whole else array
