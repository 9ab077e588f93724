import gc
import os

os.environ.setdefault("MPLBACKEND", "Agg")
# A kernel that changed tiers within a test would move the last digits of its answers.
# runtime/test_tiers.py holds the interpreted tier against this one.
os.environ.setdefault("PARASURV_COMPILE", "always")
# The workers have a core each, and the tests make many short-lived objects.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
gc.set_threshold(50_000, 50, 100)
