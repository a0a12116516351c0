"""A pass over a Dask frame, on whichever scheduler is current.

Dask is optional, so it is imported only once there is such a frame.
"""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd

from pymc_quantile.engine.progress import progress
from pymc_quantile.engine.reduction.heap import reusing_memory
from pymc_quantile.engine.wording import LOG

FAN_IN = 4  # Summaries that one task merges. It is fixed, and so the order of every sum is too.


def over_partitions(
    data: Any,
    title: str,
    summarise: Callable[..., Any],
    merge: Callable[..., Any],
    bulky: bool = False,
) -> Any:
    """Merge `summarise(partition, number)` in a tree. A summary of None is left out.

    The last merge is made here, and so is every other one if the summaries are `bulky`.
    """
    import dask

    began = time.perf_counter()
    LOG.info("%s, in %d partitions", title, data.npartitions)
    each = dask.delayed(partial(_guarded, summarise), traverse=False, name="summarise")
    join = dask.delayed(partial(_merged, merge), traverse=False, name="merge")
    level = leaves = [each(part, number) for number, part in enumerate(data.to_delayed())]
    while len(level) > FAN_IN and not bulky:
        level = [join(*level[start : start + FAN_IN]) for start in range(0, len(level), FAN_IN)]

    # Threads that set and restore warning filters can leave one another's in place.
    with progress(1, shown=True) as report, warnings.catch_warnings():
        try:
            parts = _compute(level, leaves, lambda done: report(0, title, done / len(leaves)))
        except NotImplementedError as error:
            raise ValueError(
                f"Dask cannot compute this frame: {error} If the formula has lags, a partition may "
                "have fewer rows than a lag reaches over. Repartition the frame in that case."
            ) from error
    result = _merged(merge, *parts)
    LOG.info("%s, took %.1f s", title, time.perf_counter() - began)
    if isinstance(result, Exception):
        raise result
    return result


def _compute(roots: list[Any], leaves: list[Any], report: Callable[[int], None]) -> list[Any]:
    import dask
    from dask.callbacks import Callback

    client: Any = getattr(dask.base.get_scheduler(collections=roots), "__self__", None)
    if hasattr(client, "compute"):
        from distributed import as_completed

        tasks = {task.key: task for task in (*roots, *leaves)}
        found: dict[Any, Any] = dict.fromkeys(root.key for root in roots)
        # A worker lets a summary go once it has been counted, or fetched.
        finished = as_completed(client.compute([*tasks.values()], optimize_graph=False))
        for done, future in enumerate(finished, 1):
            if future.key in found:
                found[future.key] = future.result()
            report(min(done, len(leaves)))
        return [*found.values()]

    waiting = {leaf.key for leaf in leaves}

    def count(key: Any, *_: Any) -> None:
        waiting.discard(key)
        report(len(leaves) - len(waiting))

    with Callback(posttask=count):
        return [*dask.compute(*roots, optimize_graph=False)]


def _guarded(summarise: Callable[..., Any], frame: pd.DataFrame, number: int) -> Any:
    """Bad input comes back as a value, so that it says where it is and no worker logs it."""
    try:
        with reusing_memory():
            return summarise(frame, number)
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        return kind(f"In partition {number}: {error}")


def _merged(merge: Callable[..., Any], *parts: Any) -> Any:
    present = [part for part in parts if part is not None]
    errors = [part for part in present if isinstance(part, Exception)]
    return errors[0] if errors else merge(present) if present else None
