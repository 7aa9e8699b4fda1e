"""Lends Python functions to a compiled program for the length of one call.

The program is given a ticket as data, and looks the function up whenever it calls the host.
"""

import dataclasses
import itertools
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

_open: weakref.WeakValueDictionary[int, "Loan"] = weakref.WeakValueDictionary()
_tickets = itertools.count()


class Loan:
    """Registers functions under a ticket, until this object is collected."""

    def __init__(self, functions: Sequence[Callable[..., Any]]) -> None:
        self.functions, self.ticket = functions, np.int32(next(_tickets) % 2**31)
        _open[int(self.ticket)] = self


@dataclasses.dataclass(frozen=True)
class Borrowed:
    """Calls one function of the loan whose ticket is its first argument."""

    index: int = 0

    def __call__(self, ticket: Any, *arguments: Any) -> Any:
        # Under vmap there may be a copy of the ticket for each lane.
        return _open[int(np.ravel(ticket)[0])].functions[self.index](*arguments)
