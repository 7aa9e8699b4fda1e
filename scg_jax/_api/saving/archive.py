"""One .npz file: named arrays and a JSON header, written atomically and read without pickle."""

import json
import os
import secrets
import zipfile
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

FORMAT, VERSION = "scg_jax result", 2


def write(path: Path, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    """The old file gives way only to a new one that is whole, and on the disk."""
    jax.block_until_ready(arrays)  # unlike a copy to NumPy, this wait ends at Ctrl-C
    stored = {name: _to_numpy(array) for name, array in arrays.items()}
    dtypes = {name: dtype for name, (_, dtype) in stored.items() if dtype is not None}
    header = {"format": FORMAT, "version": VERSION, "dtypes": dtypes, **header}
    entries: dict[str, Any] = {name: array for name, (array, _) in stored.items()}
    path = path.resolve()  # a link stays a link
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.part")
    try:
        with open(draft, "xb") as file:
            np.savez(file, header=np.array(json.dumps(header)), **entries)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    except OSError as error:
        raise type(error)(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        draft.unlink(missing_ok=True)


def read(path: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    """The header and the arrays. A `ValueError` says what is wrong with the file."""
    with open(path, "rb") as file:
        start = file.read(2)
        if not b"PK".startswith(start):
            raise ValueError("it is not an .npz file, so scg_jax.save did not write it")
        file.seek(0)
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                header = _header_of(archive)
                arrays = {name: archive[name] for name in archive.files if name != "header"}
        except (zipfile.BadZipFile, EOFError, NotImplementedError, OSError, RuntimeError) as error:
            raise ValueError(f"it is truncated or damaged ({error})") from error
    dtypes = header["dtypes"]
    return header, {name: _from_numpy(array, dtypes.get(name)) for name, array in arrays.items()}


def _header_of(archive: Any) -> dict[str, Any]:
    try:
        header = json.loads(str(archive["header"]))
        is_ours = header["format"] == FORMAT
    except (KeyError, TypeError, ValueError):
        is_ours = False
    if not is_ours:
        raise ValueError("it is an archive that scg_jax.save did not write")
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
