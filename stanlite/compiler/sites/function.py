"""A site's Stan text, with its kernels."""

import ctypes
import threading
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from stanlite.compiler.execution import compiling
from stanlite.compiler.marshal import Inputs, pack_inputs
from stanlite.compiler.sites import code
from stanlite.compiler.workspace import Workspace
from stanlite.errors import InternalError
from stanlite.protocols import FloatArray
from stanlite.syntax import ast
from stanlite.syntax.parser import parse_functions
from stanlite.syntax.types import INT, REAL
from stanlite.typecheck.checker import check_library_functions
from stanlite_runtime.stopping import interruptibly, raise_if_stopped, stop_flag

_KernelFunction = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_void_p] * 5)


class _Compiled(NamedTuple):
    address: int
    skips_failures: bool


class SiteKernel:
    """A `Kernel` of a site, with its own work space."""

    def __init__(self, address: int, tables: Inputs) -> None:
        self._inputs = Inputs(tables.reals, tables.ints.copy())
        self.workspace = Workspace(self._inputs, (), native=True)
        self.address, self.context = address, self.workspace.context
        self.function = _KernelFunction(address)
        self._base = self._inputs.reals.ctypes.data

    def use(self, arrays: Sequence[FloatArray]) -> None:
        """Points the code at `arrays`, of which the first is the data."""
        self._arrays = arrays  # They must outlive their addresses.
        offsets = [(array.ctypes.data - self._base) // 8 for array in arrays]
        self._inputs.ints[code.SITES : code.ARRAYS + len(arrays)] = [arrays[0].shape[1], *offsets]


class SiteFunction:
    """One scalar term of a log density, for K sites and B values of the hyperparameters at once.

    Each kernel is compiled when first used, and several threads may use it. With m predictors, c coefficients and
    s shared arguments, `data` has shape (data arguments, K), `eta` (B, m, K), `coefficients` (B, c, K) and
    `shared` (B, s). Where a check fails the value is -inf or NaN, and the derivatives mean nothing.
    """

    def __init__(
        self,
        source: str,
        kinds: Sequence[str],
        functions: Sequence[ast.Function] = (),
        tables: Sequence[Any] = (),
    ) -> None:
        """`source` is library text of functions, of which the last is the site. It may call the typed `functions`.

        Each of the site's arguments is a scalar, of one of these `kinds`: a linear `predictor`; a `coefficient`,
        which differs by site and by hyperparameter; `shared` by all sites; or `data`, which differs by site only.
        Only a `table` is a container: the next of `tables`, which is the same for all.
        `_lupdf` drops the terms that no predictor reaches.
        """
        self._given = source, tuple(kinds), tuple(functions), tuple(tables)
        self._functions = (*functions, *check_library_functions(parse_functions(source, "<site>"), functions))
        self._kinds, site = tuple(kinds), self._functions[-1]
        fits = len(kinds) == len(site.arguments) and all(
            (kind in code.KINDS and argument.type == REAL)
            or (kind == "data" and argument.type == INT)
            or kind == code.TABLE
            for kind, argument in zip(kinds, site.arguments, strict=True)
        )
        if not (fits and site.result == REAL and "predictor" in kinds):
            raise InternalError(f"`{site.name}` is not a site with arguments of the kinds {self._kinds}")
        self.predictors, self.coefficients, self.shared, self._data = map(self._kinds.count, code.KINDS)
        types = [each.type for each, kind in zip(site.arguments, kinds, strict=True) if kind == code.TABLE]
        self._tables = pack_inputs([*[(0, INT)] * code.TABLES, *zip(tables, types, strict=True)])
        self._compiled: dict[code.Generator, _Compiled] = {}
        self._lock, self._local = threading.Lock(), threading.local()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._given

    def _compile(self, generate: code.Generator) -> _Compiled:
        from stanlite_runtime.jit.native import compile_source

        if generate not in self._compiled:
            with self._lock, compiling():
                if generate not in self._compiled:
                    made = generate(self._functions, self._kinds)
                    address = compile_source(made.text, ("kernel",)).address("kernel")
                    self._compiled[generate] = _Compiled(address, made.skips_failures)
        return self._compiled[generate]

    def _arguments(self, *arrays: FloatArray) -> list[FloatArray]:
        """The data, predictors, coefficients, shared values and any weights, as native code may read them."""
        rows, m, sites = len(arrays[1]), self.predictors, arrays[0].shape[-1]
        shapes = [
            (self._data, sites),
            (rows, m, sites),
            (rows, self.coefficients, sites),
            (rows, self.shared),
        ]
        shapes += [(rows, m, sites), (rows, m * (m + 1) // 2, sites)]
        if (found := [array.shape for array in arrays]) != shapes[: len(arrays)]:
            raise InternalError(f"a site was given arrays of shapes {found}, not {shapes[: len(arrays)]}")
        return [np.ascontiguousarray(array, np.float64) for array in arrays]

    def _run(self, generate: code.Generator, arrays: list[FloatArray], by_site: int) -> FloatArray:
        """Gives the values, if the kernel has any. Its outputs for each site are the two from `by_site` on."""
        compiled, kernels = self._compile(generate), self._local.__dict__
        kernel = kernels.pop(generate.__name__, None) or SiteKernel(compiled.address, self._tables)
        rows, _, sites = arrays[1].shape
        values, sizes = np.empty((rows, sites)), np.array([0.0, rows, sites])
        kernel.use(arrays)
        call = partial(kernel.function, kernel.context, None, sizes.ctypes.data, None, values.ctypes.data)
        if compiled.skips_failures:
            for output in arrays[by_site : by_site + 2]:
                output.fill(np.nan)

            def watched(kept: object = (values, sizes)) -> None:  # It may outlive this call, after Ctrl-C.
                kernel.workspace.watch(stop_flag())
                call()
                raise_if_stopped()

            interruptibly(watched)
        else:
            call()
        kernels[generate.__name__] = kernel
        return values

    def derivatives(
        self, data: FloatArray, eta: FloatArray, coefficients: FloatArray, shared: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The values (B, K), and their first (B, m, K) and second (B, m (m + 1) / 2, K) derivatives in `eta`.

        The second ones are in the order of `np.tril_indices(m)`.
        """
        arrays = self._arguments(data, eta, coefficients, shared)
        rows, m, sites = eta.shape
        slopes, curvatures = np.empty(eta.shape), np.empty((rows, m * (m + 1) // 2, sites))
        return self._run(code.derivatives, [*arrays, slopes, curvatures], len(arrays)), slopes, curvatures

    def pullback(
        self,
        data: FloatArray,
        eta: FloatArray,
        coefficients: FloatArray,
        shared: FloatArray,
        slope_weights: FloatArray,
        curvature_weights: FloatArray,
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The gradient of the weighted sum of the slopes and curvatures, in `eta`, `coefficients` and `shared`."""
        arrays = self._arguments(data, eta, coefficients, shared, slope_weights, curvature_weights)
        gradients = np.empty(eta.shape), np.empty(coefficients.shape), np.zeros(shared.shape)
        self._run(code.pullback, [*arrays, *gradients], len(arrays))
        return gradients

    def lanes(self, data: FloatArray) -> SiteKernel:
        """A new `Kernel`, for one thread at a time, that gives the values of a stretch of sites in many lanes.

        Its `weights` are the first site, the number of sites, the number of lanes, and then the shared values.
        Its `point` is eta, as (sites of the stretch, m, lanes). Its `gradient` is the coefficients of all sites,
        as (c, K), and is only read. Its `terms` receive the values, as (sites of the stretch, lanes).
        """
        if data.ndim != 2 or len(data) != self._data:
            raise InternalError(
                f"a site with {self._data} data arguments was given data of shape {data.shape}"
            )
        kernel = SiteKernel(self._compile(code.lanes).address, self._tables)
        kernel.use([np.ascontiguousarray(data, np.float64)])
        return kernel
