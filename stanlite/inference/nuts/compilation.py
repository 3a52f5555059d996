"""numba turns `trajectories` into one object file. Only a process that finds none cached imports this."""

from collections.abc import Callable
from types import FunctionType
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import CPUDispatcher
from numba.extending import intrinsic

from stanlite.inference.nuts import trajectories

_REALS, _INTS = types.CPointer(types.float64), types.CPointer(types.int64)
_INT, _REAL = types.int64, types.float64
_WORD = ir.IntType(64)

# Callees come before their callers.
_SIGNATURES = {
    "stretch": types.none(_REALS, _INTS, _INT),
    "kick": _REAL(_REALS, _INTS, _INT, _REAL),
    "drift": _INT(_REALS, _INTS, _INT, _REAL),
    "merge": types.boolean(_REALS, *[_INT] * 7),
    "begin": _REAL(_REALS, _INTS),
    "run": _INT(_REALS, _INTS, _INTS, _REALS, _INT, _INT, _INT),
}

Generator = tuple[Any, Callable[..., Any]]


def _call_kernel(typing: Any, address: Any, context: Any, R: Any, point: Any, gradient: Any) -> Generator:
    def generate(target: Any, builder: Any, signature: Any, args: Any) -> Any:
        address, context, reals, point, gradient = args
        offsets = (point, _WORD(trajectories.WEIGHTS), gradient, _WORD(trajectories.TERMS))
        function_type = ir.FunctionType(_WORD, [_WORD, *[reals.type] * 4])
        function = builder.inttoptr(address, function_type.as_pointer())
        return builder.call(function, [context, *(builder.gep(reals, [offset]) for offset in offsets)])

    return _INT(_INT, _INT, _REALS, _INT, _INT), generate


def _next_uniform(typing: Any, I: Any) -> Generator:
    def generate(target: Any, builder: Any, signature: Any, args: Any) -> Any:
        def rotate(word: Any, bits: int) -> Any:
            return builder.or_(builder.shl(word, _WORD(bits)), builder.lshr(word, _WORD(64 - bits)))

        slots = [builder.gep(args[0], [_WORD(trajectories.RANDOM + i)]) for i in range(4)]
        a, b, c, d = (builder.load(slot) for slot in slots)
        bits = builder.add(rotate(builder.add(a, d), 23), a)
        c, d = builder.xor(c, a), builder.xor(d, b)
        state = builder.xor(a, d), builder.xor(b, c), builder.xor(c, builder.shl(b, _WORD(17))), rotate(d, 45)
        for word, slot in zip(state, slots, strict=True):
            builder.store(word, slot)
        whole = builder.sitofp(builder.lshr(bits, _WORD(11)), ir.DoubleType())
        return builder.fmul(whole, ir.DoubleType()(2.0**-53))

    return _REAL(_INTS), generate


def _copy(typing: Any, R: Any, to: Any, source: Any, n: Any) -> Generator:
    def generate(target: Any, builder: Any, signature: Any, args: Any) -> Any:
        reals, to, source, count = args
        cgutils.raw_memcpy(builder, builder.gep(reals, [to]), builder.gep(reals, [source]), count, 8)
        return target.get_dummy_value()

    return types.none(_REALS, _INT, _INT, _INT), generate


def compile_sampler() -> tuple[str, str]:
    """The optimised LLVM text of `trajectories.run` with all that it calls, and that function's symbol."""
    namespace = vars(trajectories) | {
        "call_kernel": intrinsic(_call_kernel),
        "next_uniform": intrinsic(_next_uniform),
        "copy": intrinsic(_copy),
    }
    # Spliced into its one caller, so that LLVM optimises it once.
    namespace["transition"] = _dispatcher(namespace, "transition", inline="always")
    for name, signature in _SIGNATURES.items():
        dispatcher = _dispatcher(namespace, name, inline="never")
        dispatcher.compile(signature)
        dispatcher.disable_compile()
        namespace[name] = dispatcher
    (compiled,) = namespace["run"].overloads.values()
    return compiled.library.get_llvm_str(), compiled.fndesc.mangled_name


def _dispatcher(namespace: dict[str, Any], name: str, inline: str) -> Any:
    """As `njit`, but with no wrappers for Python, and deaf to NUMBA_DISABLE_JIT."""
    options = {
        "nopython": True,
        "inline": inline,
        "error_model": "numpy",
        "fastmath": {"contract", "reassoc"},
        "_nrt": False,
        "no_cpython_wrapper": True,
        "no_cfunc_wrapper": True,
        "no_rewrites": True,
    }
    return CPUDispatcher(FunctionType(namespace[name].__code__, namespace), targetoptions=options)
