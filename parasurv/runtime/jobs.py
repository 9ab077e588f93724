"""Run many fits through joblib, with a progress bar."""

import threading
from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import closing
from itertools import starmap
from typing import TypeVar

from parasurv.runtime.threads import unless_exiting

Task = TypeVar("Task")
Answer = TypeVar("Answer")


def _through_joblib(
    run: Callable[[int, Task], Answer], tasks: Sequence[Task], n_jobs: int | None
) -> Generator[Answer, None, None]:
    from joblib import Parallel, delayed, wrap_non_picklable_objects

    # joblib hangs if the main thread ends, and closes the pool, while tasks are still to be sent.
    ahead = "2 * n_jobs" if threading.current_thread() is threading.main_thread() else "all"
    try:
        parallel = Parallel(n_jobs, prefer="threads", pre_dispatch=ahead, return_as="generator")
    except ValueError:  # The multiprocessing backend neither streams answers nor pickles lambdas.
        parallel = Parallel(n_jobs, prefer="threads")
        run = wrap_non_picklable_objects(run)
    yield from parallel(delayed(run)(number, task) for number, task in enumerate(tasks, 1))


def run_all(
    run: Callable[[int, Task], Answer],
    tasks: Sequence[Task],
    n_jobs: int | None,
    progress: bool | None,
    title: str,
    unit: str,
) -> list[Answer]:
    """Give run(number, task) for each task, numbered from 1."""
    from tqdm import tqdm

    style = {"disable": progress is False, "delay": 0 if progress else 3, "leave": bool(progress)}

    def gather(answers: Iterable[Answer]) -> list[Answer]:
        return list(tqdm(answers, title, len(tasks), unit=unit, **style))

    def pooled() -> list[Answer]:
        with closing(_through_joblib(run, tasks, n_jobs)) as answers:
            return gather(answers)

    return unless_exiting(pooled, lambda: gather(starmap(run, enumerate(tasks, 1))))
