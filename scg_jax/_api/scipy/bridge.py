"""Lets a compiled solve call NumPy functions, which still run in the caller's thread."""

import concurrent.futures
import queue
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from scg_jax._core.words import to_words


class Bridge:
    """The solve runs in another thread. After an error it is given NaN, and so soon ends."""

    def __init__(self) -> None:
        self._requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self.error: BaseException | None = None

    def call(self, function: Callable[..., Any], shapes: list[tuple[int, ...]], x: Array) -> Any:
        """Within the solve. `function` takes and returns arrays of float64, and returns a tuple."""

        def on_host(words: Any) -> list[np.ndarray]:
            answer: concurrent.futures.Future[Any] = concurrent.futures.Future()
            self._requests.put((function, np.array(words).reshape(-1).view(np.float64), answer))
            found = answer.result() or [np.full(shape, np.nan) for shape in shapes]
            return [np.array(part, np.float64).reshape(-1, 1).view(np.uint32) for part in found]

        kinds = [jax.ShapeDtypeStruct((int(np.prod(shape)), 2), np.uint32) for shape in shapes]
        found = jax.pure_callback(on_host, kinds, to_words(x))
        return [
            jax.lax.bitcast_convert_type(words, np.float64).reshape(shape)
            for words, shape in zip(found, shapes, strict=True)
        ]

    def differentiable(
        self, value: Callable[..., Any], value_and_jac: Callable[..., Any], shape: tuple[int, ...]
    ) -> Callable[[Array], Array]:
        @jax.custom_jvp
        def function(x: Array) -> Array:
            return self.call(lambda x: (value(x),), [shape], x)[0]

        @function.defjvp
        def rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
            found, jac = self.call(value_and_jac, [shape, shape + primals[0].shape], *primals)
            return found, jac @ tangents[0]

        return function

    def run(self, solve: Callable[[], Any]) -> Any:
        with concurrent.futures.ThreadPoolExecutor(1) as threads:
            solving = threads.submit(solve)
            solving.add_done_callback(lambda _: self._requests.put(None))
            while not solving.done():
                self._answer_one()
        if self.error is not None:
            raise self.error
        return solving.result()

    def _answer_one(self) -> None:
        request, found = None, None
        try:
            request = self._requests.get(timeout=0.1)  # on Windows an endless wait ignores Ctrl-C
            if request is not None and self.error is None:
                found = request[0](request[1])
        except BaseException as error:
            if request is not None or not isinstance(error, queue.Empty):
                self.error = self.error or error
        if request is not None:
            request[2].set_result(found)
