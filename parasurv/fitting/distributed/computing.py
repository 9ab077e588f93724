"""Run Dask's tasks."""

from collections.abc import Callable
from functools import partial
from typing import Any

from parasurv.runtime.threads import unless_exiting


def run_tasks(how: Callable[..., tuple[Any, ...]], tasks: list[Any]) -> list[Any]:
    """Apply `dask.compute` or `dask.persist`, in this thread if Dask's pool has closed."""
    run = partial(how, *tasks)
    return list(unless_exiting(run, partial(run, scheduler="synchronous")))
