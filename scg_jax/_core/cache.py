"""A bounded cache that threads may share."""

import collections
import threading
import weakref
from collections.abc import Callable, Hashable, Iterable
from typing import Any, Generic, TypeVar

Value = TypeVar("Value")

CAPACITY = 64


class Cache(Generic[Value]):
    """Keeps the entries that were used last."""

    def __init__(self) -> None:
        self._entries: collections.OrderedDict[Hashable, tuple[Value, Any]]
        self._entries = collections.OrderedDict()
        self._lock = threading.RLock()  # the garbage collector may call `drop` while it is held

    def get(self, key: Hashable, make: Callable[[], Value], owners: Iterable[Any] = ()) -> Value:
        """The entry for `key`, made if there is none. It is dropped when any of `owners` dies."""
        entries, lock = self._entries, self._lock
        with lock:
            if (entry := entries.get(key)) is not None:
                entries.move_to_end(key)
                return entry[0]

        def drop(_: Any) -> None:
            with lock:
                entries.pop(key, None)

        entry = make(), [weakref.ref(owner, drop) for owner in owners]
        with lock:
            entry = entries.setdefault(key, entry)
            if len(entries) > CAPACITY:
                entries.popitem(last=False)
        return entry[0]
