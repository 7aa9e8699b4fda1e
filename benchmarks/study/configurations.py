"""The methods that the study runs, under the labels that the CSV and the figures use."""

import math
import runpy
import zlib
from pathlib import Path
from typing import Any, NamedTuple

from scg_jax import SCG, SCGMMWLS, methods

GTOL = 1e-8
MAXITER = 10_000

TIGHT = (0.18, 0.2)  # the (rho, sigma) that the paper gives to M1
LOOSE = (0.1, 0.9)  # and to its rivals


class Configuration(NamedTuple):
    label: str
    method: Any
    fingerprint: str = ""  # of the file that defines it, so that an edit voids its old runs


def label(name: str, search: tuple[float, float]) -> str:
    return f"{name} {search}"


def built_in() -> list[Configuration]:
    found = []
    for search in (TIGHT, LOOSE):
        wolfe = dict(zip(("rho", "sigma"), search, strict=True))
        named = {
            "M1": SCGMMWLS(m=3, **wolfe),
            "M2": methods.M2(m=3, safeguarded=False, **wolfe),
            "Dai-Kou": methods.DaiKou(safeguarded=False, **wolfe),
            "Jian": methods.Jian(safeguarded=False, **wolfe),
            "SCG": SCG(rescale=False, **wolfe),
        }
        if search == TIGHT:
            named |= {f"M1 m={m}": SCGMMWLS(m=m, **wolfe) for m in (4, 5, math.inf)}
        found += [Configuration(label(name, search), method) for name, method in named.items()]
    return found


def added_by(path: Path) -> list[Configuration]:
    """Those in the dict METHODS, from label to method, that a researcher's file defines."""
    named = runpy.run_path(str(path)).get("METHODS")
    if not (isinstance(named, dict) and named):
        raise ValueError(f"{path} must define METHODS, a dict from label to method.")
    taken = {configuration.label for configuration in built_in()}
    for name in named:
        if not (isinstance(name, str) and name and name.isprintable()) or name in taken:
            raise ValueError(f"{path}: a label must be one line and not built in, got {name!r}.")
    fingerprint = f"{zlib.crc32(path.read_bytes()):08x}"
    return [Configuration(name, method, fingerprint) for name, method in named.items()]
