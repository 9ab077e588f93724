import gc
import os
import re

os.environ.setdefault("MPLBACKEND", "Agg")
# A kernel that changed tiers within a test would move the last digits of its answers.
# runtime/test_tiers.py holds the interpreted tier against this one.
os.environ.setdefault("PARASURV_COMPILE", "always")
# The workers have a core each, and the tests make many short-lived objects.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
gc.set_threshold(50_000, 50, 100)

# These repeat a check in a further family or setting, each at the price of compiling it anew or of
# starting processes. They run with `-m slow`.
SLOW = re.compile(
    r"""
    test_contract.py::test_(paths|intervals|sparse).*\[ancillary-(Gomp|Piece|LogLog|Roys|WeibullAFT)
    | test_subjects.py::test_cuts_change_no_answer.*\[(Expon|Gener|Log|Roys|WeibullAFT)
    | test_steps_are_rows_that_are_cut_there\[LogNormal
    | test_a_shift_that_all_rows_at_risk_share.*(500}|\ 1200}|\ 50})
    | test_each_pair_works_or_is_declared_not_to\[Additive
    | test_awkward_data.py::test_(penalised_fits|paths)
    | test_every_joblib_backend\[loky
    | TestCluster::test_rows_in_any_order
    | test_a_penalty_goes_with_covariates_on_q_alone
    | test_a_thread_that_outlives_the_main_one\[import
    | test_another_numba_gets_plain_njit_and_one_notice\[a\ method
    | test_examples_print_what_the_page_shows\[study-unemployment
    """,
    re.VERBOSE,
)


def pytest_itemcollected(item):
    if SLOW.search(item.nodeid):
        item.add_marker("slow")
