"""Let kernels use the objects of plain classes, and call kernels that they know only by address.

Both survive Numba's cache, which its own `jitclass` and functions passed as arguments do not.
Only the compiled solver needs this module, which is imported within `using_internals`.
"""

from collections.abc import Callable
from inspect import getmembers, isfunction, signature
from typing import Any, cast

from numba import types
from numba.core import cgutils
from numba.experimental import structref
from numba.extending import intrinsic

from parasurv.runtime.jit import add_method, choosing, kernel, substitute
from parasurv.runtime.tiers import Tiered


def object_kernel(function: Callable[..., object]) -> Any:
    """Make a kernel that Python never runs, since it handles objects that only kernels know."""
    return cast(Tiered, kernel(function)).whole


def declare(cls: type, **fields: types.Type) -> types.Type:
    """Give the type of a class's objects in kernels, which may then make them and call methods."""
    name = f"_{cls.__name__}"
    names = ", ".join(signature(cls).parameters)
    # The cache pickles types, and so must find their classes by name.
    made = globals()[name] = type(name, (types.StructRef,), {"__module__": __name__})
    structref.define_boxing(structref.register(made), structref.StructRefProxy)
    kind = made(fields.items())
    kind.name = cls.__name__  # The default lists the fields, and is part of each symbol.
    scope = {"new": structref.new, "kind": kind}
    exec(f"def make({names}): self = new(kind); self.__init__({names}); return self", scope)
    substitute(cls, scope["make"])
    for name, method in getmembers(cls, isfunction):
        add_method(made, name, choosing(method))
    return kind


@structref.register
class _BoxType(types.StructRef):
    pass


class Box(structref.StructRefProxy):
    """Holds a `value` of any type. Its `pointer` has one type for all."""

    @property
    def pointer(self) -> Any:
        """What `call_at` passes for the box."""
        return self._meminfo

    @property
    def kind(self) -> types.Type:
        """Numba's type of the box."""
        return self._type

    def address(self, function: Any, result: types.Type, *arguments: types.Type) -> int:
        """Compile a kernel whose first argument is this box, and say where it is."""
        function.compile(result(self._type, *arguments))
        compiled = function.overloads[self._type, *arguments]
        return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


structref.define_proxy(Box, _BoxType, ["value"])
POINTER = types.MemInfoPointer(types.voidptr)


@object_kernel
def boxed(value: object) -> Box:
    """Put a value in a box."""
    return Box(value)


@intrinsic
def call_at(typing: Any, address: Any, kind: Any, arguments: Any) -> Any:
    """Call the kernel at an address. Nothing checks the types, so they must be as compiled."""
    returned, given = kind.instance_type, tuple(arguments)

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        convention = context.call_conv
        pointer = convention.get_function_type(returned, given).as_pointer()
        callee = builder.inttoptr(values[0], pointer)
        passed = cgutils.unpack_tuple(builder, values[2])
        status, answer = convention.call_function(builder, callee, returned, given, passed)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return answer

    return returned(address, kind, arguments), lower
