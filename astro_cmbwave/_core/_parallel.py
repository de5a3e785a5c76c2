"""Independent pieces of work, on a thread pool or through dask."""

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")

# A NumPy or a dask array.
Array = Any


def is_lazy(array: object) -> bool:
    """Whether this is a dask array, found without importing dask."""
    return hasattr(array, "dask") and hasattr(array, "chunks")


def computed(arrays: Sequence[Array]) -> list[Array]:
    """These arrays in memory. Lazy ones are computed together, so that they share their reads."""
    if not any(map(is_lazy, arrays)):
        return list(arrays)
    import dask

    return list(dask.compute(*arrays))


def thread_count() -> int:
    """Threads to use: ``CMBWAVE_THREADS``, or else the cores this process may run on."""
    setting = os.environ.get("CMBWAVE_THREADS")
    if setting:
        if not setting.isdecimal() or int(setting) < 1:
            raise ValueError(f"CMBWAVE_THREADS is {setting!r}; set it to a positive whole number.")
        return int(setting)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def thread_map(
    function: Callable[[Any], T], items: Sequence[Any], *, workers: int | None = None
) -> Iterator[T]:
    """Yield ``function(item)`` for each item, in order."""
    workers = min(workers or thread_count(), len(items))
    if workers <= 1:
        yield from map(function, items)
        return
    # A pool per call leaves no threads behind for a fork to inherit.
    pool = ThreadPoolExecutor(workers)
    try:
        yield from pool.map(function, items)
    finally:
        pool.shutdown(cancel_futures=True)


def _part(array: Array, index: int, count: int) -> Array:
    """One of ``count`` equal parts along the first axis. Scalars and None pass through."""
    if np.ndim(array) == 0:
        return array
    size = len(array) // count
    return array[index * size : (index + 1) * size]


def _delayed_parts(arrays: Sequence[Array], count: int) -> list[tuple[Any, ...]]:
    import dask.array as da

    def split(array: Array) -> Sequence[Any]:
        if np.ndim(array) == 0:
            return [array] * count
        chunks = (len(array) // count, *array.shape[1:])
        lazy = array.rechunk(chunks) if is_lazy(array) else da.from_array(array, chunks, name=False)
        # Unoptimised, so that a mask and the data it derives from share one read.
        return list(lazy.to_delayed(optimize_graph=False).ravel())

    return list(zip(*map(split, arrays), strict=True))


def _allocate_and_fill(
    function: Callable[..., None], layouts: Sequence[tuple[tuple[int, ...], Any]], *inputs: Array
) -> list[np.ndarray]:
    outputs = [np.empty(shape, dtype) for shape, dtype in layouts]
    function(*inputs, *outputs)
    return outputs


def fill_parts(
    function: Callable[..., None],
    inputs: Sequence[Array],
    layouts: Sequence[tuple[tuple[int, ...], Any]],
    count: int,
) -> list[Array]:
    """Make arrays of the given (shape, dtype), cut like the inputs into ``count`` equal parts.

    ``function(*input_parts, *output_parts)`` fills each part. Lazy inputs give lazy outputs.
    """
    if not any(map(is_lazy, inputs)):
        outputs = [np.empty(shape, dtype) for shape, dtype in layouts]
        arrays = [*inputs, *outputs]
        list(thread_map(lambda i: function(*(_part(a, i, count) for a in arrays)), range(count)))
        return outputs

    import dask
    import dask.array as da

    small = [((shape[0] // count, *shape[1:]), dtype) for shape, dtype in layouts]
    task = dask.delayed(_allocate_and_fill)
    results = [task(function, small, *parts) for parts in _delayed_parts(inputs, count)]
    return [
        da.concatenate([da.from_delayed(result[k], shape, dtype) for result in results])
        for k, (shape, dtype) in enumerate(small)
    ]


def over_parts(function: Callable[..., T], inputs: Sequence[Array], count: int) -> list[T]:
    """``function(*input_parts)`` for each of ``count`` equal parts, computed now, in order."""
    if not any(map(is_lazy, inputs)):
        return list(
            thread_map(lambda i: function(*(_part(a, i, count) for a in inputs)), range(count))
        )

    import dask

    task = dask.delayed(function)
    return list(dask.compute(*(task(*parts) for parts in _delayed_parts(inputs, count))))


def deferred(work: Callable[..., Any], *arguments: Any) -> Any:
    """The call, for dask to make once the lazy ones among its arguments are in memory."""
    import dask

    return dask.delayed(work, traverse=False)(*arguments)


def lazy_arrays(results: Any, shape: tuple[int, ...], dtypes: Sequence[Any]) -> list[Array]:
    """Those that a `deferred` call will give."""
    import dask.array as da

    return [da.from_delayed(results[k], shape, dtype) for k, dtype in enumerate(dtypes)]


def dask_batch_size() -> int:
    """How many tasks to hand dask at a time: a few for each of its threads."""
    distributed = sys.modules.get("distributed")
    try:
        threads = sum(distributed.default_client().nthreads().values()) if distributed else 0
    except ValueError:  # there is no client
        threads = 0
    return 4 * (threads or thread_count())


def run_tasks(
    work: Callable[..., T],
    tasks: Sequence[tuple[Any, Any]],
    *,
    lazy: bool,
    progress: bool | None,
    title: str,
) -> Iterator[T]:
    """``work(part, arrays)`` for each task, in order, on threads or through dask.

    By default a progress bar shows if the work is long and there is a terminal.
    """
    from tqdm import tqdm

    def through_dask() -> Iterator[T]:
        import dask

        # Batches bound the memory: all at once, dask would keep each chunk for its last task.
        size, task = dask_batch_size(), dask.delayed(work, traverse=False)
        for start in range(0, len(tasks), size):
            batch = tasks[start : start + size]
            yield from dask.compute(
                *(task(dask.delayed(part, traverse=False), arrays) for part, arrays in batch)
            )

    # glibc keeps twice its largest freed block, up to this size. With less kept, each task's arrays
    # would be new pages, and faulting those in takes a fifth of the time.
    np.empty(2**25 - 2**16, np.uint8)
    results = through_dask() if lazy else thread_map(lambda task: work(*task), tasks)
    hidden = None if progress is None else not progress
    return iter(
        tqdm(
            results,
            title,
            len(tasks),
            leave=False,
            unit="tile",
            disable=hidden,
            delay=0 if progress else 1,
        )
    )
