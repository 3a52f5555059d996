"""A compiled program with its data: the `Density` behind a model."""

import copy
import math
import os
import threading
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, NoReturn, Self

import numpy as np
from numpy.typing import NDArray

from stanlite.compiler import blocks
from stanlite.compiler.autodiff.tangents import SolverError
from stanlite.compiler.callers import Bits, Caller, Piece
from stanlite.compiler.constrained import Constrained
from stanlite.compiler.coordinates import read_layout
from stanlite.compiler.curvature import by_differences, for_each_direction
from stanlite.compiler.execution import Executable, Loaded, default_group_weights, generator_bits
from stanlite.compiler.kernels import NativeKernel
from stanlite.compiler.lowering.inputs import InputTypes
from stanlite.compiler.marshal import Inputs, pack_inputs, unpack
from stanlite.compiler.program import CompiledProgram
from stanlite.compiler.variables import variables_at, writer_of
from stanlite.errors import EvaluationError, InternalError, warn
from stanlite.protocols import FloatArray, Parameter, Status, Weights
from stanlite.syntax import ast
from stanlite.syntax.walk import variable_names, walk
from stanlite_runtime.stopping import map_on_threads

# Checks parameter values against these declarations, given the values known so far.
Checker = Callable[[Sequence[ast.Declare], Mapping[str, Any], Mapping[str, Any]], dict[str, Any]]

_LARGEST_DIM = 2**28
_MOST_NUMBERS_IF_BRIEF = 100_000
_PICKLED = ("compiled", "_check", "constants", "layout", "dim", "_threads", "_group_weights", "most_steps")


class ProgramDensity:
    def __init__(
        self, compiled: CompiledProgram, data: Mapping[str, Any], check: Checker, seed: int = 0
    ) -> None:
        """Binds `compiled` to `data`, which is checked already, and runs the transformed data block.

        `check` validates parameter values that come from the user. `seed` is for `_rng` calls in transformed data.
        """
        self.compiled, self._program, self._check = compiled, compiled.program, check
        self.constants, self._threads = dict(data), 1
        self._group_weights = default_group_weights(compiled.group_count)
        self.most_steps: int | None = None
        self._begin()
        self._transform_data(seed)
        self.compiled = compiled = compiled.for_data(self.constants)
        sizes = [size for stmt in self._program.parameters for size in _sizes(stmt.declared)]
        types = compiled.inputs_of(sizes)
        numbers, _ = self._load(
            compiled.executable(blocks.parameter_layout, types, native=False), types, 0
        ).run()
        self.layout = read_layout(self._program.parameters, map(int, numbers))
        self.dim = sum(leaf.count for leaf in self.layout)
        if self.dim > _LARGEST_DIM:
            raise EvaluationError(
                f"the parameters have {self.dim} coordinates, and the limit is {_LARGEST_DIM}"
            )

    def _begin(self) -> None:
        """Makes the caches and locks, which belong to one process and one set of weights."""
        self._loaded: dict[Executable, Loaded] = {}
        self._writers: dict[tuple[int, int], Caller] = {}
        self._packed: dict[tuple[str, ...], Inputs] = {}
        self._lock, self._local = threading.RLock(), threading.local()
        self._has_solver = False  # Known once higher derivatives have been asked for.
        self._on_threads: dict[tuple[int, int], ProgramDensity] = {}
        self._numba_functions: dict[tuple[Weights, bool], tuple[Any, Any]] = {}

    def __getstate__(self) -> dict[str, Any]:
        """Transformed data come along, and so are not computed again."""
        return {name: getattr(self, name) for name in _PICKLED}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _program=state["compiled"].program)
        self._begin()

    def weighted(self, prior: FloatArray, likelihood: FloatArray) -> Self:
        """This density with other weights for its groups of terms. Code and data are shared, so nothing compiles.

        With `T[g]` the sum of group `g`, the log prior is the sum of `prior[g] * T[g]`, and the log likelihood
        that of `likelihood[g] * T[g]`. A weight of zero leaves a group out even if it is not finite, but its
        arguments are still checked. Until this is called, the weights are 1 in the prior and 0 in the likelihood.
        """
        if not np.shape(prior) == np.shape(likelihood) == (self.compiled.group_count,):
            raise InternalError(f"weights are needed for {self.compiled.group_count} groups of terms")
        density = copy.copy(self)  # As in pickling, all that was made for the old weights stays behind.
        density._group_weights = np.column_stack([prior, likelihood]).astype(np.float64)
        density._loaded, density._packed, density._lock = self._loaded, self._packed, self._lock
        return density

    def within_steps(self, steps: int) -> Self:
        """This density, but zero wherever its solvers and loops would take more than so many steps."""
        density = object.__new__(type(self))
        vars(density).update(vars(self), most_steps=steps, _local=threading.local(), _on_threads={})
        return density

    def overruns(self, points: FloatArray, steps: int) -> int:
        """At how many of the points the gradient takes more than so many steps."""
        limited = self.within_steps(steps)
        limited.evaluate(points, Weights(), gradient=True)
        return limited._own_kernel(True, False).overruns

    def with_code(self, compiled: CompiledProgram) -> Self:
        """These data under another program that declares the same data and parameters."""
        density = copy.copy(self)
        density.compiled, density._program = compiled.for_data(self.constants), compiled.program
        return density

    def _transform_data(self, seed: int) -> None:
        block = self._program.transformed_data
        if block:
            types = self.compiled.inputs_of(block, among=self._program.data)
            reached = self.compiled.for_data(self.constants, ["transformed_data"])
            inputs = self._pack(types)
            brief = inputs.size <= _MOST_NUMBERS_IF_BRIEF
            loaded = Loaded(reached.executable(blocks.transformed_data, types, brief=brief), inputs)
            declared = blocks.declarations(block)
            values = unpack(loaded.run(seed=seed)[0], [stmt.declared.unsized for stmt in declared])
            self.constants.update(zip((stmt.name for stmt in declared), values, strict=True))

    def _pack(self, types: InputTypes) -> Inputs:
        return pack_inputs((self.constants[name], type_) for name, (type_, _) in types.items())

    def _load(self, executable: Executable, types: InputTypes, dim: int) -> Loaded:
        with self._lock:
            if executable not in self._loaded:
                if tuple(types) not in self._packed:
                    self._packed[tuple(types)] = self._pack(types)
                self._loaded[executable] = Loaded(executable, self._packed[tuple(types)], dim)
            return self._loaded[executable].weighted(self._group_weights)

    @cached_property
    def _density_inputs(self) -> InputTypes:
        program = self._program
        return self.compiled.inputs_of(program.parameters, program.transformed_parameters, program.model)

    def executable(
        self, *, gradient: bool, propto: bool = False, native: bool = True, backend: str | None = None
    ) -> Executable:
        """The code of the log density, for any data. With `propto` it drops the constants that Stan drops."""
        options = {"gradient": gradient, "kernel": native, "native": native}
        choices = {"propto": propto, "threads": self._threads}
        return self.compiled.executable(
            blocks.log_density, self._density_inputs, choices, backend=backend, **options
        )

    def loaded(
        self, *, gradient: bool, propto: bool = False, native: bool = True, backend: str | None = None
    ) -> Loaded:
        """The code of the log density with this density's data and weights."""
        executable = self.executable(gradient=gradient, propto=propto, native=native, backend=backend)
        return self._load(executable, self._density_inputs, self.dim)

    @cached_property
    def coordinate_names(self) -> tuple[str, ...]:
        return tuple(label for _, label in sorted(pair for leaf in self.layout for pair in leaf.labels()))

    @property
    def uses_sufficient_statistics(self) -> bool:
        return self.loaded(gradient=True).has_summaries

    def kernel(self, *, gradient: bool, propto: bool = False, backend: str | None = None) -> NativeKernel:
        """A new kernel with its own work space, for one thread at a time."""
        loaded = self.loaded(gradient=gradient, propto=propto, backend=backend)
        return NativeKernel(loaded, self.dim, self._threads, self.most_steps)

    def numba_functions(self, weights: Weights, propto: bool) -> tuple[Any, Any]:
        from stanlite.compiler.numba_functions import numba_functions

        if (weights, propto) not in self._numba_functions:
            self._numba_functions[weights, propto] = numba_functions(self, weights, propto)
        return self._numba_functions[weights, propto]

    def on_threads(self, threads: int, *, gradient: bool = True, propto: bool = False) -> "ProgramDensity":
        """This density with each point's work divided among threads; or itself, with a warning, if none can be."""
        key = threads, os.getpid()  # A fork leaves threads behind.
        if (divided := self._on_threads.get(key)) is None:
            divided = object.__new__(type(self))
            vars(divided).update(vars(self))
            divided._threads, divided._local, divided._on_threads = threads, threading.local(), {}
            self._on_threads[key] = divided
        code = divided.executable(gradient=gradient, propto=propto).code
        if code.prints:
            reason = "the program prints, and each thread would repeat that"
        elif code.divided.isdisjoint(self._heavy_groups() & code.groups or code.groups):
            reason = "its main work is in no loop, vectorised density or `reduce_sum` of independent terms"
        else:
            return divided
        warn(f"the density runs on one thread, not {threads}: {reason}")
        return self

    def _heavy_groups(self) -> set[int]:
        """Those that read more than parameters and single numbers. The split would tell better, but costs far more."""
        program = self.compiled.program
        light = {each.name for each in program.parameters}
        light |= {name for name, value in self.constants.items() if np.isscalar(value)}
        adding = (node for node in walk(program) if isinstance(node, ast.Tilde | ast.TargetAdd))
        return {node.group for node in adding if variable_names(node) - light}

    def _directional_kernel(self, directions: int, propto: bool) -> NativeKernel:
        """Its point is followed by `directions` vectors, and its total is the derivative along them all."""
        types, width = self._density_inputs, (1 + directions) * self.dim
        executable = self.compiled.executable(
            blocks.log_density, types, {"propto": propto}, gradient=True, kernel=True, directions=directions
        )
        return NativeKernel(self._load(executable, types, width), width)

    def _own_kernel(self, gradient: bool, propto: bool, directions: int = 0) -> NativeKernel:
        """The kernel that belongs to the calling thread."""
        kernels: dict[tuple[bool, bool, int], NativeKernel] = self._local.__dict__.setdefault("kernels", {})
        if (key := (gradient, propto, directions)) not in kernels:
            kernels[key] = (
                self._directional_kernel(directions, propto)
                if directions
                else self.kernel(gradient=gradient, propto=propto)
            )
        return kernels[key]

    def at(
        self, point: FloatArray, weights: Weights, gradient: bool, propto: bool, may_reject: bool = False
    ) -> tuple[float, FloatArray | None]:
        """The weighted total and its gradient. A failure raises, but for a rejection if it `may_reject`."""
        kernel = self._own_kernel(gradient, propto)
        kernel.point[:], kernel.weights[:] = point, weights
        try:
            status = kernel.call()
        except BaseException:
            self._local.kernels = {}
            raise
        if status != Status.OK:
            if may_reject and status == Status.REJECTED:
                return -np.inf, np.zeros(self.dim) if gradient else None
            self.raise_failure(point, propto)
        return kernel.terms.item(0), kernel.gradient.copy() if gradient else None

    def evaluate(
        self,
        points: FloatArray,
        weights: Weights,
        *,
        gradient: bool,
        propto: bool = False,
        threads: int = 1,
        directions: int = 0,
    ) -> tuple[FloatArray, FloatArray, NDArray[np.int64]]:
        """For each row of `points`: the four terms that a `Kernel` gives, the gradient, and the `Status`.

        With `directions`, each row has so many after its point, and the terms are derivatives along them.
        """
        points = np.ascontiguousarray(points, np.float64)
        count = len(points)
        assert points.shape == (count, (1 + directions) * self.dim)
        terms, statuses = np.zeros((count, 4)), np.empty(count, np.int64)
        gradients = np.empty(points.shape if gradient else (count, 0))
        weight_array = np.array(weights, np.float64)

        def run_rows(rows: slice) -> None:
            kernel = self._own_kernel(gradient, propto, directions)
            try:
                kernel.run_rows(points[rows], weight_array, gradients[rows], terms[rows], statuses[rows])
            except BaseException:
                self._local.kernels = {}
                raise

        if threads <= 1 or count < 2 * threads:
            run_rows(slice(0, count))
        else:
            edges = [count * share // threads for share in range(threads + 1)]
            map_on_threads(run_rows, map(slice, edges, edges[1:]), threads)
        return terms, gradients, statuses

    def _raising_if_fatal(self, points: FloatArray, statuses: NDArray[np.int64]) -> None:
        if (fatal := np.flatnonzero(statuses == Status.FATAL)).size:
            self.raise_failure(points[fatal[0]])

    def terms(self, points: FloatArray, weights: Weights, threads: int = 1) -> FloatArray:
        terms, _, statuses = self.evaluate(points, weights, gradient=False, threads=threads)
        self._raising_if_fatal(points, statuses)
        return terms

    def terms_and_gradients(
        self, points: FloatArray, weights: Weights, threads: int = 1
    ) -> tuple[FloatArray, FloatArray]:
        terms, gradients, statuses = self.evaluate(points, weights, gradient=True, threads=threads)
        self._raising_if_fatal(points, statuses)
        return terms, gradients

    def hessian_products(
        self, points: FloatArray, directions: FloatArray, weights: Weights
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """As `Smooth.hessian_products`."""
        terms, gradients = self.terms_and_gradients(points, weights)
        return terms[:, 0], gradients, self.derivatives_along(points, [directions], weights)

    def curvature_gradients(
        self, points: FloatArray, left: FloatArray, right: FloatArray, weights: Weights
    ) -> FloatArray:
        """As `Smooth.curvature_gradients`."""
        return np.asarray(self.derivatives_along(points, [left, right], weights).sum(axis=1))

    def derivatives_along(
        self, points: FloatArray, directions: Sequence[FloatArray], weights: Weights, propto: bool = False
    ) -> FloatArray:
        """The (n, k, dim) derivatives of the gradient at (n, dim) points, along one or two sets of `directions`.

        A set has shape (n, k, dim) or (k, dim). A point that fails gives NaN. Where the parameters pass through a
        solver these are differences of the gradient.
        """
        shape = (len(points), directions[0].shape[-2], self.dim)
        along = partial(self._along, len(directions), weights, propto)
        return for_each_direction(along, points, [np.broadcast_to(each, shape) for each in directions])

    def _along(self, order: int, weights: Weights, propto: bool, rows: FloatArray) -> FloatArray:
        def gradients(directions: int, rows: FloatArray) -> FloatArray:
            _, found, statuses = self.evaluate(
                rows, weights, gradient=True, propto=propto, directions=directions
            )
            found[statuses != Status.OK] = np.nan
            return found[:, : self.dim]

        if not self._has_solver:
            try:
                return gradients(order, rows)
            except SolverError:
                self._has_solver = True
        return by_differences(partial(gradients, 0), order, rows)

    def raise_failure(self, point: FloatArray, propto: bool = False) -> NoReturn:
        """Raises the `EvaluationError` that says why the density or its gradient fails at `point`."""
        point = np.ascontiguousarray(point, np.float64)
        workspace = self._own_kernel(True, propto).workspace
        workspace.failure = None
        terms, _, statuses = self.evaluate(point[None], Weights(), gradient=True, propto=propto)
        if statuses[0] != Status.OK:
            raise workspace.failure or self.loaded(gradient=True, propto=propto).failure_at(point)
        if np.isfinite(terms[0, 0]):
            raise EvaluationError("the gradient of the log density is not finite")
        checking = self.compiled.executable(
            blocks.log_density, self._density_inputs, {"propto": propto, "requires_finite": True}
        )
        self._load(checking, self._density_inputs, self.dim).run(point)
        raise EvaluationError(f"the log density is {terms[0, 0]}")

    def variables(
        self, points: FloatArray, *, derived: bool, seed: int = 0, report: Callable[[str], None] | None = None
    ) -> dict[str, Any]:
        """The parameters by name at each row of `points`; with `derived`, the later blocks' variables too."""
        count, states = self._derived_count * derived, self._states(derived, seed, len(points))
        return variables_at(self._program, self._writer, self.dim, points, count, states, report)

    def variables_of(self, points: FloatArray, derived: bool, seed: int | None) -> dict[str, Any]:
        """As `variables`, for a user's `u`, which may be one point. With no `seed`, each call draws afresh."""
        count = self._derived_count * derived
        if points.ndim == 2:
            states = self._states(derived, seed, len(points))
            return variables_at(self._program, self._writer, self.dim, points, count, states, None, "u")
        states = self._states(derived, seed, 1)
        found: dict[str, Any] = self._writer(count, count)((points,), None if states is None else states[0])
        return found

    def _states(self, derived: bool, seed: int | None, points: int) -> Bits | None:
        """The generator's state at each point, and at one if there is none."""
        if not (derived and self._draws):
            return None
        if seed is None:
            return np.frombuffer(os.urandom(32 * (points or 1)), np.int64).reshape(-1, 4)
        states: Bits = generator_bits(seed, (points or 1) + 1)[
            1:
        ]  # The first is that of the transformed data.
        return states

    @cached_property
    def _derived_count(self) -> int:
        derived_blocks = blocks.derived_blocks(self._program)
        return len(derived_blocks) if any(derived_blocks) else 0

    @cached_property
    def _draws(self) -> bool:
        nodes = walk(*self._program.generated_quantities)
        return any(isinstance(node, ast.Call) and node.name.endswith("_rng") for node in nodes)

    def _writer(self, declared: int, run: int) -> Caller:
        if (writer := self._writers.get((declared, run))) is None:
            program, choices = self._program, {"declared": declared, "run": run}
            types = self.compiled.inputs_of(program.parameters, *blocks.derived_blocks(program)[:declared])
            executable = self.compiled.executable(blocks.variables, types, choices, kernel=True)
            piece = Piece(lambda _: self._load(executable, types, self.dim))
            writer = self._writers[declared, run] = writer_of(program, piece, self.dim, declared)
        return writer

    @cached_property
    def constrained(self) -> Constrained:
        return Constrained(self.compiled, self.layout, self.constants, self._load)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return self.constrained.parameters

    def check(self, declarations: Sequence[ast.Declare], values: Mapping[str, Any]) -> dict[str, Any]:
        """A user's values of these parameters, or a `DataError`."""
        return self._check(declarations, values, self.constants)

    def unconstrain(self, values: Mapping[str, Any], fallback: FloatArray | None = None) -> FloatArray:
        """The point for constrained `values`. With a `fallback` point, they may leave out some parameters.

        It does not turn to machine code when called often, so a seeded run never depends on earlier calls.
        """
        given = [stmt for stmt in self._program.parameters if fallback is None or stmt.name in values]
        checked, code = self.check(given, values), self.constrained
        call = code.unconstrainer(tuple(checked), math.inf)
        if fallback is None:
            return call.checked(checked)
        kept = {name: code.coordinates_of(name) for name in code.names if name not in checked}
        point = call.checked(checked | {name: fallback[place] for name, place in kept.items()})
        for place in kept.values():
            point[place] = fallback[place]
        return point

    def unconstrain_rows(self, values: Sequence[FloatArray]) -> FloatArray:
        """From an (n, *shape) array for each of `parameters`. A row that breaks a constraint is NaN."""
        return self.constrained.unconstrainer(self.constrained.names, 0).each(values, screens=False)[0]

    def terms_at_values(self, values: Mapping[str, Any]) -> tuple[float, float]:
        """The log prior and log likelihood at constrained values."""
        prior, likelihood = self.constrained.terms.checked(
            self.check(self._program.parameters, values)
        ).tolist()
        return prior, likelihood


def _sizes(declared: ast.SizedType) -> list[ast.Expr]:
    return [*declared.shape, *(size for member in declared.members for size in _sizes(member))]
