"""Compilation of hot loops. Importing this loads numba, so only kernel modules do."""

from collections.abc import Callable
from typing import Any

import numba

# Reordering sums lets loops vectorise; NaN and infinity must keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "fastmath": {"reassoc", "nsz", "contract"},
}


def _cached(function: Callable[..., Any], options: dict[str, Any]) -> Callable[..., Any]:
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no writable cache directory
        return numba.njit(**options)(function)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a serial loop that releases the GIL, cached on disk where that is possible."""
    return _cached(function, _OPTIONS)


def exact_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """As `kernel`, rounding each operation as written: the same bits on every machine."""
    return _cached(function, _OPTIONS | {"fastmath": False})


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper that only kernels may call."""
    options: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}
    return numba.njit(**options)(function)
