"""A density as numba functions of a point, which other numba code can call from any thread.

A call borrows a work space from a pool, and runs the kernel that numba compiled. It turns to Python only for one
more work space, or to report an error.
"""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NoReturn, Protocol

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from stanlite.errors import StanliteError, UsageError, warn
from stanlite_runtime.context import OK, REJECTED

if TYPE_CHECKING:
    from stanlite.compiler.kernels import NativeKernel
    from stanlite.protocols import FloatArray, Weights

# The ints of a work space in the pool. The first is changed atomically; the last six are a kernel and its arguments.
_IS_FREE, _NEXT, _OWNER, _DIM, _KERNEL, _CONTEXT, _POINT, _WEIGHTS, _GRADIENT, _TERMS = range(10)
# What compiled code asks of Python.
_ADD_WORK_SPACE, _REFUSE_SHAPE, _EXPLAIN = range(3)
_WORD = ir.IntType(64)

Generator = tuple[Any, Callable[..., Any]]

_kept: set[_Pool] = set()


class KernelSource(Protocol):
    """What these functions need of a program's density."""

    dim: int

    def kernel(self, *, gradient: bool, propto: bool, backend: str) -> NativeKernel: ...

    def raise_failure(self, point: FloatArray, propto: bool) -> NoReturn: ...


class _Pool:
    """A linked list of work spaces, as many as have been in use at once."""

    def __init__(self, density: KernelSource, weights: Weights, gradient: bool, propto: bool) -> None:
        self._density, self._weights, self._gradient, self._propto = density, weights, gradient, propto
        self._members: dict[int, tuple[NDArray[np.int64], NativeKernel]] = {}
        self._lock = threading.Lock()
        self.first = self._add_work_space()
        self._members[self.first][0][_IS_FREE] = 1

    def __reduce__(self) -> tuple[Any, ...]:
        return _Pool, (self._density, self._weights, self._gradient, self._propto)

    def keep(self) -> None:
        """For the life of the process: numba copies a function into each caller, and never unloads one."""
        _kept.add(self)

    def _add_work_space(self) -> int:
        """The address of its ints. It is not free."""
        kernel = self._density.kernel(gradient=self._gradient, propto=self._propto, backend="numba")
        kernel.weights[:] = self._weights
        memory = (
            array.ctypes.data for array in (kernel.point, kernel.weights, kernel.gradient, kernel.terms)
        )
        ints = np.array(
            [0, 0, id(self), self._density.dim, kernel.address, kernel.context, *memory], np.int64
        )
        with self._lock:
            earlier = list(self._members.values())
            self._members[ints.ctypes.data] = ints, kernel
            if earlier:
                earlier[-1][0][_NEXT] = ints.ctypes.data
        return int(ints.ctypes.data)

    def __call__(self, request: int, subject: int, can_raise: int) -> int:
        """Answers compiled code: with a work space's address, an exception, or 0 where none can be raised."""
        try:
            if request == _ADD_WORK_SPACE:
                return self._add_work_space()
            if request == _REFUSE_SHAPE:
                found = f"({subject},)" if subject >= 0 else "an array of another rank"
                raise UsageError(
                    f"unconstrained coordinates must have shape ({self._density.dim},), not {found}"
                )
            self._density.raise_failure(self._members[subject][1].point.copy(), self._propto)
        except StanliteError as error:
            if can_raise:
                raise
            warn(f"the log density is NaN, since numba cannot raise this from a parallel region: {error}")
            return 0
        finally:
            if request == _EXPLAIN:
                self._members[subject][0][_IS_FREE] = 1


def _pointer(element: Any) -> Any:
    def typed(typing: Any, address: Any) -> Generator:
        def generate(target: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.inttoptr(args[0], target.get_value_type(signature.return_type))

        return types.CPointer(element)(types.int64), generate

    return intrinsic(typed)


_ints_at, _reals_at = _pointer(types.int64), _pointer(types.float64)


@intrinsic  # type: ignore[untyped-decorator]
def _exchange(typing: Any, address: Any, value: Any) -> Generator:
    def generate(target: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.atomic_rmw("xchg", builder.inttoptr(args[0], _WORD.as_pointer()), args[1], "acq_rel")

    return types.int64(types.int64, types.int64), generate


@intrinsic  # type: ignore[untyped-decorator]
def _call_kernel(typing: Any, ints: Any) -> Generator:
    def generate(target: Any, builder: Any, signature: Any, args: Any) -> Any:
        kernel, *passed = (builder.load(builder.gep(args[0], [_WORD(i)])) for i in range(_KERNEL, _TERMS + 1))
        return builder.call(
            builder.inttoptr(kernel, ir.FunctionType(_WORD, [_WORD] * 5).as_pointer()), passed
        )

    return types.int64(ints), generate


@intrinsic  # type: ignore[untyped-decorator]
def _ask_python(typing: Any, pool: Any, request: Any, subject: Any) -> Generator:
    """Calls the pool, and raises what it raises, but only if this thread holds the GIL.

    No thread of a `prange` does. There numba would drop an exception, and leave the loop's results unwritten.
    """

    def generate(target: Any, builder: Any, signature: Any, args: Any) -> Any:
        python = target.get_python_api(builder)
        gil = python.gil_ensure()
        held = cgutils.is_null(builder, builder.load(gil))  # PyGILState_LOCKED
        passed = [python.long_from_longlong(x) for x in (*args[1:], builder.zext(held, _WORD))]
        pool, answer = builder.inttoptr(args[0], python.pyobj), cgutils.alloca_once_value(builder, _WORD(0))
        returned = python.call_function_objargs(pool, passed)
        for number in passed:
            python.decref(number)
        with builder.if_else(cgutils.is_null(builder, returned)) as (raised, answered):
            with raised:
                with builder.if_then(held):
                    python.gil_release(gil)
                    target.call_conv.return_exc(builder)
                python.err_write_unraisable(pool)
            with answered:
                builder.store(python.long_as_longlong(returned), answer)
                python.decref(returned)
        python.gil_release(gil)
        return builder.load(answer)

    return types.int64(types.int64, types.int64, types.int64), generate


@numba.njit  # type: ignore[untyped-decorator]
def _evaluate(address: int, u: Any, gradient: Any) -> float:
    """The log density from the pool whose first work space is at `address`. `gradient` is filled, unless None."""
    pool, dim, given = _ints_at(address)[_OWNER], _ints_at(address)[_DIM], np.asarray(u)
    if given.ndim != 1 or given.size != dim:
        _ask_python(pool, _REFUSE_SHAPE, given.size if given.ndim == 1 else -1)
        return np.nan
    while address and not _exchange(address, 0):
        address = _ints_at(address)[_NEXT]
    address = address or _ask_python(pool, _ADD_WORK_SPACE, 0)
    if not address:
        return np.nan
    ints = _ints_at(address)
    for i, coordinate in enumerate(given.flat):
        _reals_at(ints[_POINT])[i] = coordinate
    status = _call_kernel(ints)
    if status != OK and status != REJECTED:
        _ask_python(pool, _EXPLAIN, address)
        return np.nan
    value: float = _reals_at(ints[_TERMS])[0]
    if gradient is not None:
        for i in range(dim):
            gradient[i] = _reals_at(ints[_GRADIENT])[i] if status == OK else 0.0
    _exchange(address, 1)
    return value


def _first_work_space(pool: _Pool) -> Any:
    """An intrinsic that gives its address. Pickled, it takes the pool along, and not the address."""

    def typed(typing: Any) -> Generator:
        def generate(target: Any, builder: Any, signature: Any, args: Any) -> Any:
            pool.keep()
            # Marked as an address, it keeps numba from caching a caller for another process.
            return builder.ptrtoint(target.add_dynamic_addr(builder, pool.first, info="work space"), _WORD)

        return types.int64(), generate

    return intrinsic(typed)


def numba_functions(density: KernelSource, weights: Weights, propto: bool) -> tuple[Any, Any]:
    """The log density, and the log density with its gradient."""
    if numba.config.DISABLE_JIT:
        raise UsageError(
            "there are no numba functions while NUMBA_DISABLE_JIT is set", hint="use `log_density`"
        )
    dim = density.dim
    for_values, for_gradients = (_first_work_space(_Pool(density, weights, x, propto)) for x in (False, True))

    def log_density(u: Any) -> Any:
        """The log density at the unconstrained point `u`; -inf if it is rejected."""
        return _evaluate(for_values(), u, None)

    def log_density_gradient(u: Any) -> Any:
        """The log density and its gradient at the unconstrained point `u`; -inf and zeros if it is rejected."""
        gradient = np.full(dim, np.nan)
        return _evaluate(for_gradients(), u, gradient), gradient

    return numba.njit(log_density), numba.njit(log_density_gradient)
