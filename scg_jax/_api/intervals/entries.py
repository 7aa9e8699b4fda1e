"""The x of a fit as a row of numbers, and rows of numbers as a batch of x."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from scg_jax._inputs import bounds
from scg_jax._inputs.fixed import apply_fixed, held_in
from scg_jax._inputs.variables import Start, find_variables, unbundled
from scg_jax._task.result import Result
from scg_jax._task.state import contents_of


class Entries:
    def __init__(self, result: Result) -> None:
        self._result, self._start = result, find_variables(result.x, "result.x")
        self._variables, self._constants, self._layout = self._start
        for path, leaf in zip(self._layout.paths(), self._variables, strict=True):
            if jnp.iscomplexobj(leaf):
                raise TypeError(
                    f"An interval needs a real variable, but x{path} is complex. Fit its real and "
                    "imaginary parts as two arrays."
                )
        self.eps = self.row([jnp.finfo(leaf.dtype).eps for leaf in self._variables])

    def row(self, arrays: list[Any]) -> np.ndarray:
        """From something that broadcasts against each array of x."""
        pairs = zip(jax.device_get(arrays), self._variables, strict=True)
        return np.concatenate(
            [np.broadcast_to(np.asarray(a, float), leaf.shape).ravel() for a, leaf in pairs]
        )

    def rows_of(self, x: Any) -> np.ndarray:
        """From one x, or a batch of them."""
        pairs = zip(jax.device_get(self._layout.variables_in(x)), self._variables, strict=True)
        rows = [np.reshape(a, (*a.shape[: a.ndim - leaf.ndim], leaf.size)) for a, leaf in pairs]
        return np.concatenate([row.astype(float) for row in rows], axis=-1)

    def to_x(self, rows: np.ndarray) -> Any:
        """The reverse, in NumPy arrays."""
        pairs = zip(self._split(rows), self._variables, strict=True)
        constants = [_repeated(constant, rows.shape[:-1]) for constant in self._constants]
        return self._layout.assemble([part.astype(leaf.dtype) for part, leaf in pairs], constants)

    def on_device(self, row: np.ndarray) -> Any:
        variables = jax.device_put(self._layout.variables_in(self.to_x(row)))
        return self._layout.assemble(variables, self._constants)

    def to_fixed(self, masks: np.ndarray) -> Any:
        return self._layout.assemble(self._split(masks), [False] * len(self._constants))

    def held(self, fixed: Any) -> np.ndarray:
        """None stands for those that the fit held."""
        x, _, _, structure, *_ = contents_of(self._result.state)
        own = unbundled(Start(x, structure.constants, structure.layout))
        masks = held_in(own if fixed is None else apply_fixed(self._start, fixed))
        return self.row([masks[place] for place in self._layout.variable_places]) > 0

    def limits(self, given: Any) -> list[np.ndarray]:
        matched = bounds.match(bounds.as_pair(given), self._layout, self._variables)
        if matched is None:
            return [np.full_like(self.eps, limit) for limit in (-np.inf, np.inf)]
        return [self.row(bounds.fit(side, self._variables, self._layout)) for side in matched]

    def names(self) -> list[str]:
        pairs = zip(self._layout.paths(), self._variables, strict=True)
        return [
            f"x{path}" + (str(list(index)) if index else "")
            for path, leaf in pairs
            for index in np.ndindex(leaf.shape)
        ]

    def _split(self, rows: np.ndarray) -> list[np.ndarray]:
        ends = np.cumsum([leaf.size for leaf in self._variables])
        pairs = zip(np.split(rows, ends[:-1], axis=-1), self._variables, strict=True)
        return [part.reshape(rows.shape[:-1] + leaf.shape) for part, leaf in pairs]


def _repeated(constant: Any, batch: tuple[int, ...]) -> Any:
    return jnp.broadcast_to(constant, batch + constant.shape) if batch else constant
