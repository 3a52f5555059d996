"""Generated modules as numba compiles them.

numba reads each function's bytecode, infers its types and lowers it to LLVM. That is then optimised, cached and
linked as any module is.
"""

import ast
import functools
from collections.abc import Callable, Iterable, Sequence, Set
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core import codegen, compiler, typed_passes, untyped_passes
from numba.core.compiler_machinery import PassManager
from numba.core.registry import CPUDispatcher

from stanlite_runtime.jit import machine
from stanlite_runtime.jit.cache import cache_key
from stanlite_runtime.jit.expressions import Callee
from stanlite_runtime.jit.modules import Translation
from stanlite_runtime.jit.native import NativeModule
from stanlite_runtime.jit.numba_callees import NUMBA_TYPES, Callees
from stanlite_runtime.jit.numba_sources import python_function
from stanlite_runtime.jit.values import LLVM_TYPES, Value, passed_as, signature_of_definition
from stanlite_runtime.stopping import interruptibly, raise_if_stopped
from stanlite_runtime.subset.routines import SubsetError
from stanlite_runtime.subset.sources import parse_module

_OPTIONS = {
    "nopython": True,
    "error_model": "numpy",  # A division by zero gives infinity, and so nothing in the subset raises.
    "_nrt": False,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}
# numba's other passes serve arrays, closures and variables that change type. The subset has none of those, and
# their time grows faster than a function's length.
_PASSES = (
    untyped_passes.TranslateByteCode,
    untyped_passes.FixupArgs,
    untyped_passes.IRProcessing,
    typed_passes.NopythonTypeInference,
    typed_passes.IRLegalization,
    typed_passes.NativeLowering,
    typed_passes.NoPythonBackend,
)


def compile_source(text: str, entries: Sequence[str]) -> NativeModule:
    """As `native.compile_source`, for a module whose functions each return one value."""
    name = "n" + cache_key(text, *entries, numba.__version__)[:24]
    translate = functools.partial(_translate, text, tuple(entries), name + ".")
    # numba does not recover from an interrupt, so it works where Ctrl-C does not reach.
    return NativeModule(name, functools.partial(interruptibly, translate))


class _Library(codegen.JITCodeLibrary):  # type: ignore[misc]
    def add_ir_module(self, module: Any) -> None:
        """Keeps a function's text, to be optimised once the stubs that it calls can be inlined."""
        self.text = str(module)


class _Compiler(compiler.CompilerBase):  # type: ignore[misc]
    def define_pipelines(self) -> list[Any]:
        self.state.flags.no_compile = True  # A function cannot be linked before all that it calls is there.
        self.state.library = _Library(self.state.targetctx.codegen(), "subset")
        passes = PassManager("subset")
        for step in _PASSES:
            passes.add_pass(step)
        passes.finalize()
        return [passes]


class _Dispatcher(CPUDispatcher):  # type: ignore[misc]
    def add_overload(self, result: Any) -> None:
        """Python never calls the result, which is not linked yet."""
        self.result = result


def _translate(text: str, entries: Sequence[str], prefix: str) -> Translation:
    functions, names = parse_module(text)
    callees = Callees(names | functions, prefix)
    defined: dict[str, Callee] = {}
    parts: list[str] = []
    pending = list(entries)
    with machine.compiling:
        while pending:
            raise_if_stopped()
            if (name := pending.pop()) not in defined:
                definition = functions[name]
                named = (node.id for node in ast.walk(definition) if isinstance(node, ast.Name))
                pending += filter(functions.__contains__, named)
                defined[name] = Callee(prefix + name, signature_of_definition(definition))
                parts += _lowered(python_function(definition, functions, callees.namespace), defined[name])
        stubs, routines = callees.finish()
        linked = _linked(stubs, parts, public={defined[name].symbol for name in entries})
    return Translation(linked, "", {name: defined[name] for name in entries}, routines)


def _lowered(function: Callable[..., Any], callee: Callee) -> tuple[str, str]:
    """numba's LLVM module for the function, and one through which C calls it."""
    arguments = [Value(passed_as(kind), f"%a{i}") for i, kind in enumerate(callee.signature.parameters)]
    (result,) = map(passed_as, callee.signature.results)
    dispatcher = _Dispatcher(function, targetoptions=_OPTIONS, pipeline_class=_Compiler)
    dispatcher.compile(NUMBA_TYPES[result](*(NUMBA_TYPES[argument.kind] for argument in arguments)))
    # numba's own convention: places for the result and for an exception, then the arguments.
    own = [argument.typed for argument in arguments]
    passed = ", ".join(["ptr %result", "ptr %exception", *own])
    call, returned = f'i32 @"{dispatcher.result.fndesc.mangled_name}"({passed})', LLVM_TYPES[result]
    entry = f"""declare {call}
        define {returned} @"{callee.symbol}"({", ".join(own)}) nounwind {{
            %result = alloca {returned}
            %exception = alloca ptr
            call {call}
            %value = load {returned}, ptr %result
            ret {returned} %value
        }}"""
    return dispatcher.result.library.text, entry


def _linked(stubs: str, parts: Iterable[str], public: Set[str]) -> str:
    """One module's text, with no header."""
    with llvm.create_context() as context, llvm.parse_assembly(stubs, context) as module:
        known = {function.name for function in module.functions}
        for part in parts:
            module.link_in(llvm.parse_assembly(part, context))
        for value in (*module.functions, *module.global_variables):
            if not value.is_declaration:
                value.linkage = "external" if value.name in public else "internal"
            elif value.is_function and value.name not in known and not value.name.startswith("llvm."):
                # LLVM would abort the process.
                raise SubsetError(f"numba {numba.__version__} calls {value.name}, which is not linked")
        return str(module).partition("\n\n")[2]
