"""The rules of the built-ins that take a user's function as an argument."""

from collections.abc import Iterator, Mapping
from dataclasses import KW_ONLY, dataclass
from enum import Enum, auto

from stanlite.library.entries import Entry
from stanlite.syntax.types import INT, MATRIX, REAL, VECTOR, Type

SLICE = Type("slice")  # Stands for the array type that the callback of `reduce_sum` takes first.


@dataclass(frozen=True, slots=True)
class Slot:
    """An argument that is a value. If `data_only`, or for the tuple members in `data_members`, it is data."""

    name: str
    type: Type
    data_only: bool = False
    data_members: tuple[int, ...] = ()  # From 1.

    def __str__(self) -> str:
        return f"{'data ' * self.data_only}{'array[] T' if self.type == SLICE else self.type} {self.name}"


class Forwarding(Enum):
    """Where a callback's arguments come from, after the leading ones that the built-in supplies."""

    NONE = auto()
    TRAILING = auto()  # The call's arguments after all its slots.
    TUPLE = auto()  # The members of a tuple, which directly follows the callback in the call.


@dataclass(frozen=True, slots=True)
class Callback:
    """An argument that names a user's function."""

    name: str
    leading: tuple[Slot, ...]
    result: Type
    forwarding: Forwarding
    _: KW_ONLY
    may_be_density: bool = False
    second_order: bool = False  # It is differentiated more than once.


@dataclass(frozen=True, slots=True)
class HigherOrder(Entry):
    """One calling form. A call's signature has a type for each actual argument, `FUNCTION` for callbacks."""

    slots: tuple[Slot | Callback, ...]
    result: Type

    @property
    def is_variadic(self) -> bool:
        """Whether it passes arguments on. Stan lets no one overload such a name."""
        return any(isinstance(s, Callback) and s.forwarding is not Forwarding.NONE for s in self.slots)


def _data(name: str, type_: Type = REAL) -> Slot:
    return Slot(name, type_, data_only=True)


_REALS, _INTS = REAL.array(), INT.array()
_TIME = Slot("t", REAL)
_TOLERANCES = (_data("rel_tol"), _data("abs_tol"), _data("max_num_steps", INT))
_PACKED_DATA = (_data("x_r", _REALS), _data("x_i", _INTS))


def _sums() -> Iterator[HigherOrder]:
    leading = (Slot("slice", SLICE), _data("start", INT), _data("end", INT))
    partial_sum = Callback("f", leading, REAL, Forwarding.TRAILING, may_be_density=True)
    for name in ("reduce_sum", "reduce_sum_static"):
        yield HigherOrder(name, (partial_sum, Slot("x", SLICE), Slot("grainsize", INT)), REAL)
    job = Callback("f", (Slot("phi", VECTOR), Slot("theta", VECTOR), *_PACKED_DATA), VECTOR, Forwarding.NONE)
    shards = (Slot("theta", VECTOR.array()), _data("x_r", REAL.array(2)), _data("x_i", INT.array(2)))
    yield HigherOrder("map_rect", (job, Slot("phi", VECTOR), *shards), VECTOR)


def _differential_equations() -> Iterator[HigherOrder]:
    state, states = Slot("y", VECTOR), VECTOR.array()
    derivative = Callback("f", (_TIME, state), VECTOR, Forwarding.TRAILING)
    ode = (derivative, Slot("y0", VECTOR), Slot("t0", REAL), Slot("times", _REALS))
    for method in ("rk45", "ckrk", "adams", "bdf"):
        yield HigherOrder(f"ode_{method}", ode, states)
        yield HigherOrder(f"ode_{method}_tol", ode + _TOLERANCES, states)
    controls = (
        *(_data("rel_tol_forward"), _data("abs_tol_forward", VECTOR)),
        *(_data("rel_tol_backward"), _data("abs_tol_backward", VECTOR)),
        *(_data("rel_tol_quadrature"), _data("abs_tol_quadrature")),
        *(_data(name, INT) for name in ("max_num_steps", "checkpoint_steps", "interpolation")),
        *(_data("solver_forward", INT), _data("solver_backward", INT)),
    )
    yield HigherOrder("ode_adjoint_tol_ctl", ode + controls, states)

    residual = Callback("f", (_TIME, state, Slot("yp", VECTOR)), VECTOR, Forwarding.TRAILING)
    dae = (residual, Slot("y0", VECTOR), Slot("yp0", VECTOR), _data("t0"), _data("times", _REALS))
    yield HigherOrder("dae", dae, states)
    yield HigherOrder("dae_tol", dae + _TOLERANCES, states)

    packed = (Slot("theta", _REALS), *_PACKED_DATA)
    old_derivative = Callback("f", (_TIME, Slot("y", _REALS), *packed), _REALS, Forwarding.NONE)
    old = (old_derivative, Slot("y0", _REALS), Slot("t0", REAL), Slot("times", _REALS), *packed)
    old_controls = (*_TOLERANCES[:2], _data("max_num_steps"))
    yield HigherOrder("integrate_ode", old, REAL.array(2))
    for method in ("rk45", "adams", "bdf"):
        yield HigherOrder(f"integrate_ode_{method}", old, REAL.array(2))
        yield HigherOrder(f"integrate_ode_{method}", old + old_controls, REAL.array(2))


def _roots_and_integrals() -> Iterator[HigherOrder]:
    unknown, guess = Slot("y", VECTOR), Slot("guess", VECTOR)
    system = Callback("f", (unknown,), VECTOR, Forwarding.TRAILING)
    for name, first in (("solve_newton", "scaling_step"), ("solve_powell", "rel_tol")):
        controls = (_data(first), _data("f_tol"), _data("max_num_steps", INT))
        yield HigherOrder(name, (system, guess), VECTOR)
        yield HigherOrder(f"{name}_tol", (system, guess, *controls), VECTOR)

    packed = (Slot("theta", VECTOR), *_PACKED_DATA)
    old = (Callback("f", (unknown, *packed), VECTOR, Forwarding.NONE), guess, *packed)
    for name in ("algebra_solver", "algebra_solver_newton"):
        yield HigherOrder(name, old, VECTOR)
        yield HigherOrder(name, (*old, _data("rel_tol"), _data("f_tol"), _data("max_num_steps")), VECTOR)

    packed = (Slot("theta", _REALS), *_PACKED_DATA)
    integrand = Callback("f", (Slot("x", REAL), Slot("xc", REAL), *packed), REAL, Forwarding.NONE)
    integral = (integrand, Slot("a", REAL), Slot("b", REAL), *packed)
    yield HigherOrder("integrate_1d", integral, REAL)
    yield HigherOrder("integrate_1d", (*integral, _data("rel_tol")), REAL)


LAPLACE_OPTIONS = Type("tuple", 0, (VECTOR, REAL, INT, INT, INT, INT))


def _laplace_approximations() -> Iterator[HigherOrder]:
    likelihood = Callback("likelihood", (Slot("theta", VECTOR),), REAL, Forwarding.TUPLE, second_order=True)
    counts, mean = (Slot("y", _INTS), Slot("y_index", _INTS)), Slot("mean", VECTOR)
    families: dict[str, tuple[Slot | Callback, ...]] = {
        "": (likelihood,),
        "_bernoulli_logit": (*counts, mean),
        "_poisson_log": (*counts, mean),
        "_neg_binomial_2_log": (*counts, Slot("eta", VECTOR), mean),
    }
    prior = (_data("hessian_block_size", INT), Callback("covariance", (), MATRIX, Forwarding.TUPLE))
    options = Slot("options", LAPLACE_OPTIONS, data_members=(2, 3, 4, 5, 6))
    for family, leading in families.items():
        for tol, slots in (("", (*leading, *prior)), ("_tol", (*leading, *prior, options))):
            yield HigherOrder(f"laplace_marginal{tol}{family}{'_lpmf' if family else ''}", slots, REAL)
            yield HigherOrder(f"laplace_latent{tol}{family}_rng", slots, VECTOR)


def _by_name() -> dict[str, tuple[HigherOrder, ...]]:
    forms: dict[str, tuple[HigherOrder, ...]] = {}
    for form in (*_sums(), *_differential_equations(), *_roots_and_integrals(), *_laplace_approximations()):
        forms[form.name] = (*forms.get(form.name, ()), form)
    return forms


# The calling forms of each name, shortest first. Densities are under `_lpmf` only.
HIGHER_ORDER: Mapping[str, tuple[HigherOrder, ...]] = _by_name()

# What a `second_order` callback may not reach.
FIRST_ORDER_ONLY = frozenset({*HIGHER_ORDER, "hmm_marginal", "hmm_hidden_state_prob"})
