"""Methods by name."""

import dataclasses
from collections.abc import Callable
from typing import Any

from scg_jax._core import scipy_hints
from scg_jax._methods.base import Method, Step
from scg_jax._methods.classical import CG, RULES
from scg_jax._methods.descent import DaiKou, HagerZhang
from scg_jax._methods.early_spectral import Andrei, BirginMartinez
from scg_jax._methods.spectral import M2, SCG, SCGMMWLS, Jian

MethodLike = str | Method | Callable[[Step], Any]

BY_NAME: dict[str, Method] = {
    "scg": SCG(),
    "scgmmwls": SCGMMWLS(),
    "m2": M2(),
    "jian": Jian(),
    "dai-kou": DaiKou(),
    "hager-zhang": HagerZhang(),
    "birgin-martinez": BirginMartinez(),
    "andrei": Andrei(),
    **{name: CG(name) for name in RULES},
}


def resolve_method(method: MethodLike) -> Method:
    if isinstance(method, Method):
        return method
    if isinstance(method, str) and method.lower() in BY_NAME:
        return BY_NAME[method.lower()]
    if callable(method) and not isinstance(method, type):
        return CG(method)
    error = ValueError if isinstance(method, str) else TypeError
    names = ", ".join(map(repr, BY_NAME))
    raise error(
        f"method must be one of {names}, an object such as SCG(m=4), or a function of the step; "
        f"got {method!r}.{scipy_hints.for_method(method)}"
    )


def split_preconditioner(method: Method) -> tuple[Method, Callable[..., Any] | None]:
    if isinstance(method, SCG) and method.preconditioner is not None:
        return dataclasses.replace(method, preconditioner=None), method.preconditioner
    return method, None
