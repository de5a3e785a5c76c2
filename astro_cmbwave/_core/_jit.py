"""Compilation of hot loops. Importing this loads numba, so only kernel modules do.

Slices, array expressions and ``np.zeros`` compile several times slower than indexed loops, so the
finder's kernels avoid them. An unsigned index needs no test for wrapping, and so vectorises.
"""

import contextlib
import functools
import inspect
import pickle
import sys
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from llvmlite import ir
from numba.core.caching import FunctionCache
from numba.extending import intrinsic

LANES = 16

# Reordering sums lets loops vectorise; NaN and infinity must keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "fastmath": {"reassoc", "nsz", "contract"},
}


def _is_ours(module_or_class: Any) -> bool:
    name = getattr(module_or_class, "__module__", module_or_class.__name__)
    return name.startswith("astro_cmbwave.")


def _files_used(function: Any, seen: set[str]) -> set[str]:
    """The package's files that a kernel's module takes constants or other kernels from."""
    seen.add(inspect.getfile(function))
    for value in function.__globals__.values():
        helper = getattr(value, "py_func", None)
        if helper is not None and inspect.getfile(helper) not in seen:
            _files_used(helper, seen)
        elif (inspect.ismodule(value) or inspect.isclass(value)) and _is_ours(value):
            seen.add(inspect.getfile(value))
    return seen


@functools.cache
def _explain_the_wait() -> None:
    if sys.stderr is not None and sys.stderr.isatty():
        print(
            "astro_cmbwave: compiling the loops for this kind of work. That takes some "
            "seconds, the first time only.",
            file=sys.stderr,
        )


class _Cache(FunctionCache):
    """numba's own notices a change only in the kernel's own file, and fails on a full disk."""

    def save_overload(self, signature: Any, result: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(signature, result)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            found = super().load_overload(signature, context)
        except (OSError, EOFError, pickle.UnpicklingError):  # a half-written file
            self.disable()  # or saving would trip over it too
            found = None
        if found is None:
            _explain_the_wait()
        return found

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        files = sorted(_files_used(self._py_func, set()))
        digest = zlib.crc32(b"".join(Path(file).read_bytes() for file in files))
        return *super()._index_key(signature, codegen), digest


def _cached(function: Callable[..., Any], options: dict[str, Any]) -> Callable[..., Any]:
    compiled: Any = numba.njit(**options)(function)
    with contextlib.suppress(RuntimeError):  # no writable cache directory
        compiled._cache = _Cache(function)
    return compiled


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


def pasted(function: Callable[..., Any]) -> Callable[..., Any]:
    """A helper whose body is copied into its callers.

    For one that calls large others: each level of `inline` calls compiles all below it again.
    """
    return numba.njit(inline="always")(function)


def exact_inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """A helper for an `exact_kernel`."""
    options: dict[str, Any] = _OPTIONS | {
        "no_cpython_wrapper": True,
        "fastmath": False,
        "forceinline": True,
    }
    return numba.njit(**options)(function)


def _add_pairs(_: Any, out: Any, at: Any, table: Any, row: Any, even: Any, odd: Any) -> Any:
    """In a kernel: add `LANES` numbers of a table, times ``even`` and ``odd`` in turn, to ``out``.

    All are in single precision, and ``at`` and ``row`` count through the flattened arrays. numba
    itself vectorises no loop so short.
    """

    def code(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vector, whole = ir.VectorType(ir.FloatType(), LANES), ir.IntType(32)

        def pointer(k: int) -> Any:
            array = context.make_array(signature.args[k])(context, builder, values[k])
            return builder.bitcast(builder.gep(array.data, [values[k + 1]]), vector.as_pointer())

        factors = ir.Constant(vector, None)
        for lane in range(LANES):
            factors = builder.insert_element(factors, values[4 + lane % 2], whole(lane))
        old, added = (builder.load(pointer(k), align=4) for k in (0, 2))
        builder.store(builder.fadd(old, builder.fmul(added, factors)), pointer(0), align=4)

    return numba.void(out, at, table, row, numba.float32, numba.float32), code


add_pairs: Callable[..., None] = intrinsic(_add_pairs)
