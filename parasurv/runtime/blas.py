"""Read and set the number of threads of the BLAS libraries."""

import functools

from threadpoolctl import LibController, ThreadpoolController

Counts = dict[LibController, int]


@functools.cache
def libraries() -> tuple[list[LibController], list[LibController]]:
    """Give the libraries with one limit for the process, and those with one for each thread."""
    found = ThreadpoolController().select(user_api="blas").lib_controllers
    per_thread = [library for library in found if _is_per_thread(library)]
    return [library for library in found if library not in per_thread], per_thread


def _is_per_thread(library: LibController) -> bool:
    try:
        return library.info(debugging_info=True).get("thread_limit_scope") == "current_thread"
    except (TypeError, RuntimeError):  # An older threadpoolctl, or no thread to try it on.
        return False


def make_serial(chosen: list[LibController]) -> Counts:
    """Limit libraries to one thread, and give the counts that this replaced."""
    before = {library: count for library in chosen if (count := library.num_threads or 1) > 1}
    set_counts(dict.fromkeys(before, 1))
    return before


def set_counts(counts: Counts) -> None:
    """Set the limits, from whichever thread."""
    for library, count in counts.items():
        # A newer threadpoolctl gives OpenBLAS to the first thread that sets a limit, and silently
        # ignores the others. The first fit to start is not always the last to finish.
        disown = getattr(library, "clear_controlling_thread", lambda force: None)
        disown(force=True)
        library.set_num_threads(count)
        disown(force=True)
