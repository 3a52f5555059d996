"""The sampler's machine code: compiled once, kept on disk, and loaded without importing numba."""

import ctypes
from collections.abc import Callable
from pathlib import Path
from typing import Any

from stanlite.progress import Activity
from stanlite_runtime.jit.cache import cache_key, entry_or_turn, write_entry
from stanlite_runtime.stopping import interruptibly

_loaded: list[tuple[Callable[..., Any], object]] = []
_POINTER, _INT = ctypes.c_void_p, ctypes.c_int64
# numba's own convention: places for the result and for an exception, then the arguments.
_PROTOTYPE = ctypes.CFUNCTYPE(ctypes.c_int32, *[_POINTER] * 6, _INT, _INT, _INT)


def run_transitions(*arguments: int) -> int:
    """`trajectories.run`, without the GIL. Memory is given by address."""
    status, exception = _INT(), _POINTER()
    load_sampler()(ctypes.byref(status), ctypes.byref(exception), *arguments)
    return status.value


def load_sampler() -> Callable[..., Any]:
    if not _loaded:
        from stanlite_runtime.jit.machine import compiling

        def load_once() -> None:
            with compiling:
                if not _loaded:
                    _loaded.append(_load())

        with Activity("compiling the sampler, once"):
            interruptibly(load_once)  # It runs to its end even so: numba does not recover from an interrupt.
    return _loaded[0][0]


def _load() -> tuple[Callable[..., Any], object]:
    """The function, and the engine that owns its memory."""
    import llvmlite
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    triple, cpu = llvm.get_process_triple(), llvm.get_host_cpu_name()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    target = llvm.Target.from_triple(triple)
    relocation = "static" if target.name.startswith("x86") else "default"
    machine = target.create_target_machine(cpu, features, opt=3, reloc=relocation, jit=True)

    sources = (Path(__file__).with_name(f"{name}.py") for name in ("trajectories", "compilation", "native"))
    key = cache_key(triple, cpu, features, llvmlite.__version__, *(p.read_text("utf-8") for p in sources))
    with entry_or_turn(key) as entry:
        if entry is None:
            from stanlite.inference.nuts.compilation import compile_sampler

            text, name = compile_sampler()
            entry = name.encode() + b"\0" + machine.emit_object(llvm.parse_assembly(text))
            write_entry(key, entry)
    symbol, _, code = entry.partition(b"\0")

    empty = llvm.parse_assembly("")
    empty.triple = triple
    engine = llvm.create_mcjit_compiler(empty, machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return _PROTOTYPE(engine.get_function_address(symbol.decode())), engine
