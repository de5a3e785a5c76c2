"""Warning filters that are safe to use from threads."""

import contextlib
import os
import threading
import warnings
from collections.abc import Iterator

_lock = threading.RLock()


def _new_lock() -> None:
    global _lock
    _lock = threading.RLock()


if hasattr(os, "register_at_fork"):  # the thread that held the lock does not survive a fork
    os.register_at_fork(after_in_child=_new_lock)


@contextlib.contextmanager
def ignoring(*categories: type[Warning], module: str = "") -> Iterator[None]:
    """Silence these categories, and all from the modules that match ``module``.

    The filters are global, so two threads that changed them at once would leave them wrong.
    """
    with _lock, warnings.catch_warnings():
        for category in categories:
            warnings.simplefilter("ignore", category)
        if module:
            warnings.filterwarnings("ignore", module=module)
        yield


@contextlib.contextmanager
def recording() -> Iterator[list[warnings.WarningMessage]]:
    """Collect all warnings in place of showing them."""
    with _lock, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield caught
