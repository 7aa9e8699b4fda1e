"""Lets a compiled program call Python functions that it does not hold.

The program is given a callback id as data, and looks the function up whenever it calls the host.
"""

import dataclasses
import itertools
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

_registered: weakref.WeakValueDictionary[int, "Registration"] = weakref.WeakValueDictionary()
_next_ids = itertools.count()


class Registration:
    """Keeps functions under a callback id, until this object is collected."""

    def __init__(self, functions: Sequence[Callable[..., Any]]) -> None:
        self.functions, self.callback_id = functions, np.int32(next(_next_ids) % 2**31)
        _registered[int(self.callback_id)] = self


@dataclasses.dataclass(frozen=True)
class RegisteredCallback:
    """Calls one of the functions that are registered under its first argument."""

    index: int = 0

    def __call__(self, callback_id: Any, *arguments: Any) -> Any:
        # Under vmap there may be a copy of the id for each lane.
        return _registered[int(np.ravel(callback_id)[0])].functions[self.index](*arguments)
