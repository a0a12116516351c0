"""Runs one pass over the partitions of a Dask frame, on whichever scheduler is current.

A pass summarises each partition by itself, and then merges the summaries. Dask is an optional
dependency, so it is imported only inside the functions that need it.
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

# One task merges this many summaries. The number is fixed, so that sums are always taken in the
# same order and give the same result.
SUMMARIES_PER_MERGE = 4


def over_partitions(
    data: Any,
    title: str,
    summarise: Callable[..., Any],
    merge: Callable[..., Any],
    bulky: bool = False,
) -> Any:
    """Call `summarise(partition, number)` on each partition, and merge the results in a tree.

    A summary of None is left out. The last merge is made in this process. If the summaries are
    `bulky`, which means that they grow as they are merged, it is the only merge.
    """
    import dask

    began = time.perf_counter()
    LOG.info("%s, in %d partitions", title, data.npartitions)
    summary_task = dask.delayed(
        partial(_summary_or_error, summarise), traverse=False, name="summarise"
    )
    merge_task = dask.delayed(partial(_merged, merge), traverse=False, name="merge")
    leaves = [summary_task(part, number) for number, part in enumerate(data.to_delayed())]
    roots = leaves
    while len(roots) > SUMMARIES_PER_MERGE and not bulky:
        starts = range(0, len(roots), SUMMARIES_PER_MERGE)
        roots = [merge_task(*roots[start : start + SUMMARIES_PER_MERGE]) for start in starts]

    # Threads that set and restore warning filters can leave one another's filters in place, so the
    # caller's filters are restored afterwards.
    with progress(1, shown=True) as report, warnings.catch_warnings():
        try:
            parts = _compute(roots, leaves, lambda done: report(0, title, done / len(leaves)))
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
    """Compute the `roots` of a tree of tasks, and `report` how many tasks have finished.

    The `leaves` are the tasks that summarise one partition each. A distributed client shows its
    progress through futures, and a local scheduler through a callback.
    """
    import dask
    from dask.callbacks import Callback

    client: Any = getattr(dask.base.get_scheduler(collections=roots), "__self__", None)
    if hasattr(client, "compute"):
        from distributed import as_completed

        tasks = {task.key: task for task in (*roots, *leaves)}
        results: dict[Any, Any] = dict.fromkeys(root.key for root in roots)
        # No list of the futures is held, so a worker can free a summary once it has been counted or
        # fetched.
        finished = as_completed(client.compute([*tasks.values()], optimize_graph=False))
        for done, future in enumerate(finished, 1):
            if future.key in results:
                results[future.key] = future.result()
            report(min(done, len(leaves)))
        return [*results.values()]

    waiting = {leaf.key for leaf in leaves}

    def count_finished(key: Any, *_: Any) -> None:
        waiting.discard(key)
        report(len(leaves) - len(waiting))

    with Callback(posttask=count_finished):
        return [*dask.compute(*roots, optimize_graph=False)]


def _summary_or_error(summarise: Callable[..., Any], frame: pd.DataFrame, number: int) -> Any:
    """Summarise one partition. If its data are invalid, return the error instead of raising it.

    The error can then name its partition, and no worker logs a traceback for it.
    """
    try:
        with reusing_memory():
            return summarise(frame, number)
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        return kind(f"In partition {number}: {error}")


def _merged(merge: Callable[..., Any], *parts: Any) -> Any:
    """Merge the summaries that are not None. If any of them is an error, return the first such."""
    present = [part for part in parts if part is not None]
    errors = [part for part in present if isinstance(part, Exception)]
    if errors:
        return errors[0]
    return merge(present) if present else None
