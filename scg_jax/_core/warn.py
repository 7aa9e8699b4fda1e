"""Warnings that point at the user's own line."""

import inspect
import warnings

_BETWEEN = ("scg_jax.", "scipy.optimize._", "optax.", "jax.", "contextlib")


def warn_caller(message: str, category: type[Warning] = UserWarning) -> None:
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_BETWEEN):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
