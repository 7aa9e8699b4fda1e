"""Stands in for a method that holds a function of the user's, which every call must read afresh."""

import dataclasses
from collections.abc import Callable

from jax import Array

from scg_jax._methods.base import Method, Step, Traits

TracedCoefficients = Callable[[Step], tuple[Array, Array]]


@dataclasses.dataclass(frozen=True)
class _WithTracedRule(Method):
    rho: float
    sigma: float
    original_traits: Traits
    rule: TracedCoefficients | None

    @property
    def traits(self) -> Traits:
        return self.original_traits

    def coefficients(self, step: Step) -> tuple[Array, Array]:
        assert self.rule is not None
        return self.rule(step)


def holds_function(method: Method) -> bool:
    return any(map(callable, vars(method).values()))


def with_rule(method: Method, rule: TracedCoefficients | None) -> Method:
    """The method with traced coefficients in place of its own. With None, it can key a program."""
    return _WithTracedRule(method.rho, method.sigma, method.traits, rule)
