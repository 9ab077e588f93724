"""Compile a kernel that another one calls only as far as LLVM's IR, as a *part*.

Numba would optimise it and generate its code, and then do both again for each caller up the chain,
which holds a copy of it. For the solver that is over a minute. Here only the *whole*, which Python
calls, links its parts and optimises them.
"""

from collections.abc import Iterator
from typing import Any

from numba import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher

from parasurv.runtime.waiting import compiling


class _Except:
    """Stands for an object, except in some attributes."""

    def __init__(self, inner: object, **attributes: object) -> None:
        vars(self).update(attributes, _inner=inner)

    def __getattr__(self, name: str) -> object:
        return getattr(self._inner, name)


class _Library(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        # Numba would also set up its passes anew for each mere declaration.
        module.data_layout = self._codegen._data_layout
        defined = [function for function in module.functions if not function.is_declaration]
        super()._optimize_functions(_Except(module, functions=defined))


class _PartLibrary(_Library):
    @property
    def codegen(self) -> _Except:
        return _Except(self._codegen, set_env=lambda *_: None)  # There is no code to put it in.

    def finalize(self) -> None:
        self._finalized = True


class _WholeLibrary(_Library):
    def finalize(self) -> None:
        # The linker drops what nothing calls yet, so callers must come first.
        self._linking_libraries = list(_needed(self, set()))[::-1]
        super().finalize()


def _needed(library: JITCodeLibrary, seen: set[JITCodeLibrary]) -> Iterator[JITCodeLibrary]:
    """Yield the libraries that one links, each after those that it needs itself."""
    for other in library._linking_libraries:
        if other not in seen:
            seen.add(other)
            if isinstance(other, _PartLibrary):
                yield from _needed(other, seen)
            yield other


class _PartCompiler(Compiler):
    library_class: type = _PartLibrary

    def compile_extra(self, function: Any) -> object:
        codegen = self.state.targetctx.codegen()
        self.state.library = self.library_class(codegen, function.__qualname__)
        self.state.library.enable_object_caching()
        with compiling():
            return super().compile_extra(function)


class _WholeCompiler(_PartCompiler):
    library_class = _WholeLibrary


OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
}
"""Those of all kernels. Numba compiles its own functions anew for each set of options."""
AS_PART = OPTIONS | {"no_cpython_wrapper": True, "pipeline_class": _PartCompiler}
"""Those of an overload."""


class Whole(CPUDispatcher):
    """A compiled function for Python to call. Other kernels see its `part` instead."""

    def __init__(self, function: Any, locals: Any, targetoptions: dict[str, object]) -> None:
        options = targetoptions | {"no_cpython_wrapper": True}
        self.part = CPUDispatcher(function, {}, options, _PartCompiler)
        super().__init__(function, locals, targetoptions, _WholeCompiler)

    @property
    def _numba_type_(self) -> types.Dispatcher:
        return types.Dispatcher(self.part)
