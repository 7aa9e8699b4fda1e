"""Methods by name."""

from scg_jax._methods.base import Method
from scg_jax._methods.spectral import SCG, SCGMMWLS

_BY_NAME: dict[str, Method] = {"scg": SCG(), "scgmmwls": SCGMMWLS()}


def resolve_method(method: str | Method) -> Method:
    if isinstance(method, Method):
        return method
    if isinstance(method, str) and method.lower() in _BY_NAME:
        return _BY_NAME[method.lower()]
    error = ValueError if isinstance(method, str) else TypeError
    names = ", ".join(map(repr, _BY_NAME))
    raise error(f"method must be one of {names}, or an object such as SCG(m=4); got {method!r}.")
