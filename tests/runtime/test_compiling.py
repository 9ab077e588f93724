"""When kernels are compiled, and that their cache cannot mislead.

Each test runs a few small kernels in new processes, on a copy of `runtime/` without the rest.
"""

import shutil
from pathlib import Path

import pytest
from support import run_python

import parasurv as ps
from parasurv.runtime import cache

PACKAGE = Path(ps.__file__).parent

KERNELS = """
from typing import NamedTuple
import numpy as np
from parasurv.inner import inner
from parasurv.runtime import cache, ledger
from parasurv.runtime.jit import kernel, python_runs

@kernel
def outer(values):
    return inner() + len(values)

def is_compiled(own):
    return "whole" in vars(own)

def is_loaded(own):
    return bool(own.whole.stats.cache_hits)

class Ends(NamedTuple):
    left: np.ndarray
    right: np.ndarray

    @kernel
    def by_left(self, values):
        return values[self.left]

    @kernel
    def by_right(self, values):
        return values[self.right]

@kernel
def left(ends, values):
    return ends.by_left(values)[0] + np.searchsorted(values, 1.0, "left")

@kernel
def right(ends, values):
    return ends.by_right(values)[0] + np.searchsorted(values, 1.0, "right")

ENDS = Ends(np.array([0, 1]), np.array([1, 0])), np.array([1.0, 2.0])
ONE = np.ones(1)
"""


@pytest.fixture
def process(tmp_path):
    """Give a function that runs code after importing the kernels, and gives what it prints."""
    copy = tmp_path / "parasurv"
    shutil.copytree(PACKAGE / "runtime", copy / "runtime", ignore=shutil.ignore_patterns("__pyc*"))
    (copy / "__init__.py").touch()
    (copy / "inner.py").write_text(
        "from parasurv.runtime.jit import kernel\n@kernel\ndef inner(): return 1234566"
    )
    (copy / "kernels.py").write_text(KERNELS)
    usual = {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}

    def run(code, mode="always", before="", **env):
        whole = f"{before}\nfrom parasurv.kernels import *\n{code}"
        done = run_python(whole, tmp_path, **usual | env, PARASURV_COMPILE=mode)
        run.notices = done.stderr
        return done.stdout.strip()

    return run


CALL = "print(outer(ONE), is_loaded(outer))"


def test_kernels_that_different_processes_cached_keep_their_own_methods(process):
    assert [process(f"print({name}(*ENDS))") for name in ("left", "right")] == ["1.0", "3.0"]
    both = "print(left(*ENDS), right(*ENDS), is_loaded(left), is_loaded(right))"
    assert process(both) == "1.0 3.0 True True"


SYMBOLS = """
from numba import types
from parasurv.runtime.objects import declare

def scaled(factor):
    return kernel(lambda x: factor * x)

class Counter:
    def __init__(self, count):
        self.count = count

    def more(self):
        return self.count + 1

declare(Counter, count=types.float64)
exec("def generated(x): return x + 1")
closure, generated = scaled(2.0), kernel(generated)
overloaded = python_runs(lambda x: x)(lambda x: x)

@kernel
def everything(ends, values):
    return closure(generated(overloaded(Counter(left(ends, values)).more())))

assert (everything(*ENDS), closure(1.0), generated(1.0)) == (6.0, 2.0, 2.0)
for own in (everything, closure, generated):
    for compiled in own.whole.overloads.values():
        for function in compiled.library.get_defined_functions():
            if function.linkage.name not in ("internal", "private"):
                print(function.name)
"""


def test_no_symbol_depends_on_a_counter(process):
    """Two processes with one history count alike, so any counted name would occur in both."""
    first, second = (set(process(SYMBOLS).split()) for _ in range(2))
    assert len(first) >= 3
    assert first & second == set()


def test_a_changed_callee_is_compiled_again(process, tmp_path):
    assert [process(CALL), process(CALL)] == ["1234567 False", "1234567 True"]
    callee = tmp_path / "parasurv" / "inner.py"
    callee.write_text(callee.read_text().replace("1234566", "7654320"))
    assert process(CALL) == "7654321 False"
    assert len(list(tmp_path.rglob("*.outer-*"))) == 1  # The old code is gone.


def test_a_damaged_cache_is_compiled_again(process, tmp_path):
    process(CALL)
    for damage in (lambda content: b"", lambda content: content.replace(b"outer", b"OUTER")):
        (entry,) = tmp_path.rglob("*.outer-*")
        entry.write_bytes(damage(entry.read_bytes()))
        assert process(CALL) == "1234567 False"
    assert process(CALL) == "1234567 True"


def test_numbas_own_files_as_earlier_releases_wrote_them_are_not_read(process, tmp_path):
    process("import numba; numba.njit(inner.function, cache=True)()")
    assert list(tmp_path.rglob("*.nbi"))
    watch = (
        "import sys; sys.addaudithook(lambda e, a: e == 'open' and '.nb' in str(a[0]) and 1 / 0)"
    )
    assert process("print(inner(), is_loaded(inner))", before=watch) == "1234566 False"


# Permissions do not bind root, so the folders refuse by other means.
READ_ONLY = """
import tempfile
def refuse(*args, **kwargs):
    raise PermissionError("read-only file system")
tempfile.TemporaryFile = refuse
"""


def test_a_folder_that_is_not_writable_is_still_read(process):
    assert [process(CALL, before=READ_ONLY), process(CALL)] == ["1234567 False"] * 2
    assert process(CALL, "auto", READ_ONLY) == "1234567 True"


def test_a_kernel_is_compiled_when_a_call_is_large_and_from_then_on(process):
    small = "outer(ONE); print(is_compiled(outer))"
    assert process(f"{small}\n{small.replace('ONE', 'np.ones(10**6)')}", "auto") == "False\nTrue"
    assert process(small, "auto") == "True"


def test_the_time_of_short_runs_adds_up(process):
    run = "ledger.charge(outer.name, 0.4); print(outer(ONE), is_compiled(outer))"
    assert [process(run, "auto") for _ in range(2)] == ["1234567 False", "1234567 True"]


def test_whoever_keeps_calling_gets_compiled_code(process):
    assert (
        process("while not is_compiled(outer): outer(ONE)\nprint(outer(ONE))", "auto") == "1234567"
    )


def test_an_unknown_mode_is_refused(process):
    with pytest.raises(AssertionError, match="PARASURV_COMPILE='yes' is not known"):
        process(CALL, "yes")


CHANGES = {
    "a class is gone": "import numba.core.codegen as c; del c.JITCodeLibrary",
    "a hook is not called": """
import numba.core.codegen as c
own = c.CPUCodeLibrary.finalize
def finalize(self):
    self._optimize_final_module = lambda: c.CPUCodeLibrary._optimize_final_module(self)
    own(self)
c.CPUCodeLibrary.finalize = finalize
import numba; numba.config.OPT = type(numba.config.OPT)(0)
""",
    "a method takes other arguments": """
import numba.core.compiler as c
c.CompileResult._rebuild = classmethod(lambda cls, state: None)
""",
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_another_numba_gets_plain_njit_and_one_notice(process, change, tmp_path):
    code = "print(outer(ONE), left(*ENDS), right(*ENDS), len(left.whole.signatures))"
    assert process(code, before=change) == "1234567 1.0 3.0 1"
    assert process.notices.count("uses plain njit") == 1
    assert not list(tmp_path.rglob("*.outer-*"))


def test_all_that_the_solver_compiles_is_in_the_stamp():
    from parasurv.fitting import compiled

    classes = [value for value in vars(compiled).values() if isinstance(value, type)]
    names = {own.__module__ for cls in classes for own in cls.__mro__}
    files = {PACKAGE.parent / f"{name.replace('.', '/')}.py" for name in names}
    assert {file for file in files if file.exists()} <= cache.stamped_sources().keys()
