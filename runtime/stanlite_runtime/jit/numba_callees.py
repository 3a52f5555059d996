"""What numba finds behind the global names of a generated module.

Whatever is called, be it a primitive, a routine or another function of the module, is an intrinsic that calls a
stub. There is one stub for each list of argument types, which holds only that call, and which LLVM inlines.
"""

import ast
from collections.abc import Mapping, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from stanlite_runtime import primitives
from stanlite_runtime.jit.builder import Builder
from stanlite_runtime.jit.expressions import Expressions
from stanlite_runtime.jit.modules import _Unit
from stanlite_runtime.jit.numba_sources import ADDRESS
from stanlite_runtime.jit.values import BOOL, FLOAT, INT, INTS, LLVM_TYPES, REALS, Kind, Value
from stanlite_runtime.subset.routines import Routine, SubsetError

NUMBA_TYPES: dict[Kind | None, Any] = {
    None: types.none,
    BOOL: types.boolean,
    INT: types.int64,
    FLOAT: types.float64,
    REALS: types.CPointer(types.float64),
    INTS: types.CPointer(types.int64),
}
_KINDS = {numba_type: kind for kind, numba_type in NUMBA_TYPES.items() if kind}
# numba's own differ from the subset's on NaN, and its `int` is undefined out of range.
_BUILT_INS = ("int", "min", "max")


class Callees:
    def __init__(self, names: Mapping[str, Any], prefix: str) -> None:
        """`names` are the module's globals, with its functions as syntax trees."""
        self._names, self._unit = names, _Unit(prefix, light=False)
        self._stubs: dict[str, tuple[Kind | None, str]] = {}  # By symbol: the result's type, and the text.
        self.namespace = {name: self._intrinsic(name) for name in _BUILT_INS}
        for name, value in names.items():
            if isinstance(value, int | float | tuple):
                self.namespace[name] = value
            else:
                self.namespace[name] = range if value is primitives.simd else self._intrinsic(name)
            if isinstance(value, ast.FunctionDef):
                self.namespace[ADDRESS + name] = self._intrinsic(ADDRESS + name)

    def finish(self) -> tuple[str, list[Routine]]:
        """The LLVM module of the stubs, and the routines that must be loaded with it."""
        text = "\n".join([self._unit.finish(), *(text for _, text in self._stubs.values())])
        return text, list(self._unit.linked)

    def _intrinsic(self, name: str) -> Any:
        def typed(typing: Any, *arguments: Any) -> tuple[Any, Any]:
            given = [types.unliteral(argument) for argument in arguments]
            kinds = [_KINDS[numba_type] for numba_type in given]
            symbol = ".".join(["stub", name, *kinds])
            if symbol not in self._stubs:
                self._stubs[symbol] = self._stub(symbol, name, kinds)
            result = self._stubs[symbol][0]

            def generate(target: Any, builder: Any, signature: Any, packed: Any) -> Any:
                values = cgutils.unpack_tuple(builder, packed[0], len(given))
                returned = target.get_value_type(NUMBA_TYPES[result]) if result else ir.VoidType()
                shape = ir.FunctionType(returned, [value.type for value in values])
                value = builder.call(cgutils.get_or_insert_function(builder.module, shape, symbol), values)
                return value if result else target.get_dummy_value()

            return NUMBA_TYPES[result](types.StarArgTuple.from_types(given)), generate

        return intrinsic(typed)

    def _stub(self, symbol: str, name: str, kinds: Sequence[Kind]) -> tuple[Kind | None, str]:
        b = Builder(self._unit.declarations, {}, exact=True)
        arguments = {f"argument.{i}": Value(kind, f"%a{i}") for i, kind in enumerate(kinds)}
        for local, value in arguments.items():
            b.write(local, value)
        expressions = Expressions(b, self._unit, self._names, arguments.keys())
        expressions.hot = True  # LLVM decides where an inline routine's body is worth having.
        result = (
            expressions.value(ast.Name(name.removeprefix(ADDRESS)))
            if name.startswith(ADDRESS)
            else expressions.call(ast.Call(ast.Name(name), [ast.Name(local) for local in arguments], []))
        )
        if isinstance(result, list):
            raise SubsetError(f"numba cannot call {name}, which returns a tuple")
        b.end(f"ret {result.typed if result else 'void'}")
        returned = LLVM_TYPES[result.kind] if result else "void"
        parameters = ", ".join(argument.typed for argument in arguments.values())
        text = f'define {returned} @"{symbol}"({parameters}) nounwind inlinehint {{\n{b.text()}\n}}'
        return result.kind if result else None, text
