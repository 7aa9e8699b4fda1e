"""The classical formulas for beta, and rules of the user's own."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from scg_jax._methods.base import StandardWolfeMethod, Step, Traits

RULES: dict[str, Callable[[Step], Array]] = {
    "fr": lambda step: step.new_gg / step.old_gg,
    "prp": lambda step: step.gy / step.old_gg,
    "prp+": lambda step: jnp.maximum(RULES["prp"](step), 0),
    "hs": lambda step: step.gy / step.dy,
    "ls": lambda step: step.gy / -step.old_slope,
    "dy": lambda step: step.new_gg / step.dy,
    "perry": lambda step: (step.gy - step.gs) / step.dy,
}


@dataclasses.dataclass(frozen=True)
class CG(StandardWolfeMethod):
    """Nonlinear conjugate gradients with a classical rule, or with one of your own.

    Args:
        rule: "fr", "prp", "prp+", "hs", "ls", "dy" or "perry". Or a function of the `Step`,
            written with JAX, that returns beta, or (theta, beta), for d+ = -theta g+ + beta d.
        strong: Whether steps must meet the strong Wolfe conditions, |g+'d| <= sigma |g'd|.
    """

    rule: str | Callable[[Step], Any]
    _: dataclasses.KW_ONLY
    rho: float = 1e-4
    sigma: float = 0.1
    strong: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_flag("strong")
        if isinstance(self.rule, str) and self.rule.lower() in RULES:
            object.__setattr__(self, "rule", self.rule.lower())
        elif not callable(self.rule):
            names = ", ".join(map(repr, RULES))
            raise ValueError(f"rule must be one of {names}, or a function; got {self.rule!r}.")

    @property
    def traits(self) -> Traits:
        return Traits(self.safeguarded, strong_wolfe=self.strong)

    def coefficients(self, step: Step) -> tuple[Array, Array]:
        answer = (RULES[self.rule] if isinstance(self.rule, str) else self.rule)(step)
        pair = answer if isinstance(answer, tuple) else (1, answer)
        if len(pair) != 2 or not all(jnp.isscalar(part) and jnp.isrealobj(part) for part in pair):
            raise TypeError(
                f"A rule must return beta or (theta, beta), as real scalars; got {answer!r}."
            )
        return jnp.asarray(pair[0], step.dd.dtype), jnp.asarray(pair[1], step.dd.dtype)
