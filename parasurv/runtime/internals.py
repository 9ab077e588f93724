"""All that ordinary kernels take from Numba's private code. `compiler.py` can do without it.

A kernel that another one calls is compiled only as far as LLVM's IR, as a *part*. Numba would
optimise it and generate its code, and then do both again for each caller up the chain, which for
the solver takes over a minute. Here only the *whole*, which Python calls, is optimised.

Numba tells functions of one name apart by a counter of the process, and all loaded code shares one
table of symbols. Code that two processes compiled could therefore run each other's functions. So
each of ours has a random number in place of the count, and a whole shows none of its parts.
"""

import gc
import inspect
import pickle
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from llvmlite.binding import Linkage
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, CompileResult
from numba.core.serialize import dumps

from parasurv.runtime import cache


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

    def _optimize_final_module(self) -> None:
        super()._optimize_final_module()
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr:  # All that was linked in.
                function.linkage = Linkage.internal


def _needed(library: JITCodeLibrary, seen: set[JITCodeLibrary]) -> Iterator[JITCodeLibrary]:
    """Yield the libraries that one links, each after those that it needs itself."""
    for other in library._linking_libraries:
        if other not in seen:
            seen.add(other)
            if isinstance(other, _PartLibrary):
                yield from _needed(other, seen)
            yield other


class _Compiler(Compiler):
    library_class: type

    def define_pipelines(self) -> object:
        self.state.func_id.unique_id = uuid.uuid4().int >> 48
        return super().define_pipelines()

    def compile_extra(self, function: Callable[..., object]) -> object:
        codegen = self.state.targetctx.codegen()
        self.state.library = self.library_class(codegen, function.__qualname__)
        self.state.library.enable_object_caching()
        collects = gc.isenabled()
        gc.disable()  # It would take a sixth of the time and find little.
        try:
            return super().compile_extra(function)
        finally:
            if collects:
                gc.enable()


class PartCompiler(_Compiler):
    """Compiles a function for other kernels to call."""

    library_class = _PartLibrary


class WholeCompiler(_Compiler):
    """Compiles a function for Python to call."""

    library_class = _WholeLibrary


def keep_on_disk(dispatcher: Any, name: str) -> None:
    """Have a dispatcher look in the cache before it compiles, and put there what it compiles."""
    function = dispatcher.py_func
    if function.__closure__ is None:  # The source would not tell a closure's values.
        with suppress(OSError):  # Generated code has no source.
            source = Path(inspect.getfile(function)).read_bytes()
            dispatcher._cache = _Entries(name, cache.digest(source, function.__code__.co_code))


class _Entries:
    """Stands in for Numba's cache of one function, with an entry for each signature."""

    cache_path = None

    def __init__(self, name: str, source: str) -> None:
        self.name, self.source = name, source

    def _file(self, signature: object, codegen: Any) -> str:
        return f"{self.name}-{cache.digest(self.source, str(signature), codegen.magic_tuple())}"

    def load_overload(self, signature: object, context: Any) -> CompileResult | None:
        context.refresh()
        for content in cache.read(self._file(signature, context.codegen())):
            with suppress(Exception):  # The entry may name a class that is gone.
                outer, parts = pickle.loads(content)
                if outer == signature:  # Types of different modules can have one name.
                    return CompileResult._rebuild(context, *parts)
        return None

    def save_overload(self, signature: object, compiled: CompileResult) -> None:
        if not compiled.library.has_dynamic_globals:  # Those are addresses in this process.
            content = dumps((signature, compiled._reduce()))
            cache.write(self._file(signature, compiled.codegen), content)


def check(compiled: CompileResult) -> None:
    """Raise an error unless a whole hides its parts, has its own number, and can be stored."""
    number = compiled.fndesc.uid
    functions = compiled.library.get_defined_functions()
    shown = [function.name for function in functions if function.linkage != Linkage.internal]
    if number < 2**32 or not all(str(number) in name for name in shown):
        raise RuntimeError("its symbols could collide")
    parts = pickle.loads(dumps(compiled._reduce()))
    inspect.signature(CompileResult._rebuild).bind(compiled.target_context, *parts)
