"""How `target` depends on some of the parameters, with the others held fixed.

An abstract run of the program, in which each variable holds a `Degree`. It is a guide and no proof: signs of
constants, for one, are not followed.
"""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from enum import IntEnum

from stanlite.structure.forms import (
    LINEAR,
    PLACEMENTS,
    PRODUCTS,
    SIZE_FUNCTIONS,
    UserFunctions,
    bounds_of,
    density_parts,
    places_of,
    root_name,
)
from stanlite.syntax import ast
from stanlite.syntax.spans import Span
from stanlite.syntax.walk import children, variable_names


class Degree(IntEnum):
    """Each of the first four includes those before it."""

    CONSTANT = 0
    AFFINE = 1
    QUADRATIC = 2
    CONCAVE = 3
    EXPONENTIAL = 4  # Of something affine.
    PROBABILITY = 5  # A log-concave distribution function of something affine.
    OTHER = 6


CONSTANT, AFFINE, QUADRATIC, CONCAVE, EXPONENTIAL, PROBABILITY, OTHER = Degree
_Scope = dict[str, Degree]

# Positions, the variate's being 0, in which a log density is jointly quadratic or concave.
_QUADRATIC_IN = {
    **dict.fromkeys(("normal", "std_normal"), (0, 1)),
    **dict.fromkeys(("multi_normal", "multi_normal_cholesky", "multi_normal_prec"), (0, 1)),
    "lognormal": (1,),
    "normal_id_glm": (0, 2, 3),
}
_CONCAVE_IN = {
    **dict.fromkeys(("bernoulli_logit", "poisson_log", "neg_binomial_2_log", "categorical_logit"), (1,)),
    **dict.fromkeys(("multinomial_logit", "ordered_logistic", "ordered_probit"), (1,)),
    **dict.fromkeys(("normal", "logistic", "gumbel", "skew_normal"), (0, 1)),
    **dict.fromkeys(("bernoulli_logit_glm", "poisson_log_glm", "neg_binomial_2_log_glm"), (2, 3)),
    **dict.fromkeys(("binomial_logit", "ordered_logistic_glm"), (2,)),
    "lognormal": (1,),
    "categorical_logit_glm": (2, 3),
    "binomial_logit_glm": (3, 4),
}
# Likewise, where a single argument goes through a link.
_LINKED = {
    **dict.fromkeys(("poisson", "neg_binomial_2", "exponential"), (1, EXPONENTIAL)),
    **dict.fromkeys(("normal", "gamma", "weibull"), (2, EXPONENTIAL)),
    "bernoulli": (1, PROBABILITY),
    "binomial": (2, PROBABILITY),
}
_LINKS = {"exp": EXPONENTIAL, **dict.fromkeys(("inv_logit", "Phi", "Phi_approx", "inv_cloglog"), PROBABILITY)}
_SQUARES = frozenset({"square", "dot_self", "rows_dot_self", "columns_dot_self", "crossprod", "tcrossprod"})
_ADDITIVE = LINEAR | PLACEMENTS | {"add", "plus"}
_MULTIPLYING = PRODUCTS | {"*", ".*", "multiply", "elt_multiply", "csr_matrix_times_vector"}
_DIVIDING = frozenset({"/", "./", "divide", "elt_divide", "mdivide_right_tri_low", "mdivide_right_spd"})
_SOLVING = frozenset({"\\", "mdivide_left", "mdivide_left_tri_low", "mdivide_left_spd"})
_FORMS = frozenset({"quad_form", "quad_form_sym", "trace_quad_form"})


@dataclass(slots=True)
class Shape:
    """The degrees of the prior and of the likelihood."""

    prior: Degree = CONSTANT
    likelihood: Degree = CONSTANT
    bends: set[tuple[int, int]] = field(default_factory=set)  # Operands that enter non-linearly.
    culprit: Span | None = None  # The first prior term that is not quadratic.


def shape_in(program: ast.Program, names: Collection[str]) -> Shape:
    """Of a program whose terms have their roles, in the parameters with these names."""
    run, scope = _Run(UserFunctions(program.functions)), _Scope()
    for parameter in program.parameters:
        declared = parameter.declared
        for part in (*bounds_of(declared), declared.multiplier):
            if part is not None and run.value(part, scope):
                run.add(OTHER, ast.Role.PRIOR, parameter.span)
        shift = CONSTANT if declared.offset is None else run.value(declared.offset, scope)
        scope[parameter.name] = max(shift, AFFINE if parameter.name in names else CONSTANT)
    for statement in (*program.transformed_parameters, *program.model):
        run.execute(statement, scope)
    return run.shape


def _either(degrees: Iterable[Degree]) -> Degree:
    varying = set(degrees) - {CONSTANT}
    highest = max(varying, default=CONSTANT)
    return OTHER if highest > CONCAVE and len(varying) > 1 else highest


def _sum(degrees: Iterable[Degree]) -> Degree:
    highest = max(degrees, default=CONSTANT)
    return OTHER if highest > CONCAVE else highest


def _negative(degree: Degree) -> Degree:
    return OTHER if degree > QUADRATIC else degree


def _product(degrees: Sequence[Degree]) -> Degree:
    varying = [degree for degree in degrees if degree]
    if varying == [AFFINE, AFFINE]:
        return QUADRATIC
    if len(varying) > 1:
        return EXPONENTIAL if set(varying) == {EXPONENTIAL} else OTHER
    return OTHER if varying == [PROBABILITY] else _either(varying)


def _log_density(family: str, is_cdf: bool, degrees: Sequence[Degree]) -> Degree:
    varying = [(position, degree) for position, degree in enumerate(degrees) if degree]
    for table, result in (({} if is_cdf else _QUADRATIC_IN, QUADRATIC), (_CONCAVE_IN, CONCAVE)):
        if all(degree is AFFINE and position in table.get(family, ()) for position, degree in varying):
            return result
    return CONCAVE if not is_cdf and varying == [_LINKED.get(family)] else OTHER


def _applied(name: str, degrees: Sequence[Degree]) -> Degree:
    """An operator or a built-in function, of which some operand varies."""
    first, last = degrees[0], degrees[-1]
    if name in ("+", "'") or name in _ADDITIVE:
        return _either(degrees) if name in PLACEMENTS or name == "'" else _sum(degrees)
    if name in ("-", "subtract", "minus"):
        return _sum([*degrees[:-1], _negative(last)])
    if name in _MULTIPLYING or (name in _SOLVING and not first):
        return _product(degrees)
    if name in _DIVIDING and last in (CONSTANT, EXPONENTIAL):
        return _product(degrees)
    if name == "fma":
        return _sum([_product(degrees[:2]), last])
    if name in _SQUARES:
        return _product([first, first])
    if name in _FORMS:
        return _product([first, last, last])
    if name == "squared_distance":
        return QUADRATIC if max(degrees) is AFFINE else OTHER
    if (
        name in ("sqrt", "inv", "inv_sqrt", "^", ".^", "pow")
        and first is EXPONENTIAL
        and not any(degrees[1:])
    ):
        return EXPONENTIAL
    if name in _LINKS and first is AFFINE:
        return _LINKS[name]
    if (parts := density_parts(name)) and not name.endswith("_cdf"):
        return _log_density(*parts, degrees)
    return OTHER


def _is_two(expr: ast.Expr) -> bool:
    return isinstance(expr, ast.IntLiteral | ast.RealLiteral) and expr.value == 2


class _Run:
    def __init__(self, functions: UserFunctions) -> None:
        self.shape, self._functions = Shape(), functions
        self._results: dict[int, Degree] = {}  # Of the functions that are running, innermost last.
        self._finished: dict[tuple[int, ...], Degree] = {}

    def add(self, degree: Degree, role: ast.Role | None, span: Span) -> None:
        if role is ast.Role.LIKELIHOOD:
            self.shape.likelihood = _sum([self.shape.likelihood, degree])
        else:
            self.shape.prior = _sum([self.shape.prior, degree])
            if degree > QUADRATIC and self.shape.culprit is None:
                self.shape.culprit = span

    def execute(self, statement: ast.Stmt, scope: _Scope) -> None:
        match statement:
            case ast.Declare(name, _, value):
                scope[name] = CONSTANT if value is None else self.value(value, scope)
            case ast.Assign(place, value, op):
                degree = (
                    self.value(value, scope)
                    if op is None
                    else self._operate(statement, op, (place, value), scope)
                )
                for part in places_of(place):
                    name = root_name(part)
                    kept = CONSTANT if isinstance(part, ast.Variable) else scope.get(name, CONSTANT)
                    scope[name] = _either([kept, degree])
            case ast.Tilde(lower=lower, upper=upper, density=ast.Call() as density):
                degree = self.value(density, scope)
                bounds = [bound for bound in (lower, upper) if bound is not None]
                if bounds and any([degree, *(self.value(bound, scope) for bound in bounds)]):
                    degree = OTHER
                self.add(degree, statement.role, statement.span)
            case ast.TargetAdd(value):
                self.add(self.value(value, scope), statement.role, statement.span)
            case ast.JacobianAdd(value):
                self.add(self.value(value, scope), ast.Role.PRIOR, statement.span)
            case ast.CallStatement(call):
                self.value(call, scope)
            case ast.Return(value) if value is not None:
                running = next(reversed(self._results))
                self._results[running] = _either([self.value(value, scope), self._results[running]])
            case ast.Block(body):
                for inner in body:
                    self.execute(inner, scope)
            case ast.If(condition, then, otherwise):
                self._decide(condition, scope)
                other = dict(scope)
                self.execute(then, scope)
                self.execute(otherwise or ast.Skip(), other)
                scope.update(
                    {name: _either([degree, scope[name]]) for name, degree in other.items() if name in scope}
                )
            case ast.While() | ast.For() | ast.ForEach():
                self._repeat(statement, scope)

    def _repeat(self, loop: ast.While | ast.For | ast.ForEach, scope: _Scope) -> None:
        while True:
            inner = dict(scope)
            if isinstance(loop, ast.While):
                self._decide(loop.condition, inner)
            else:
                inner[loop.name] = (
                    self.value(loop.container, inner) if isinstance(loop, ast.ForEach) else CONSTANT
                )
            self.execute(loop.body, inner)
            joined = {name: _either([degree, inner[name]]) for name, degree in scope.items()}
            if joined == scope:
                return
            scope.update(joined)

    def _decide(self, condition: ast.Expr, scope: _Scope) -> None:
        if self.value(condition, scope):
            self.shape.bends.add((id(condition), 0))
            self.add(OTHER, ast.Role.LIKELIHOOD, condition.span)

    def value(self, expr: ast.Expr, scope: _Scope) -> Degree:
        match expr:
            case ast.Variable(name):
                return scope.get(name, CONSTANT)
            case ast.GetTarget():
                return _sum([self.shape.prior, self.shape.likelihood])
            case ast.Unary(op, operand):
                return self._operate(expr, op, (operand,), scope)
            case ast.Binary("^" | ".^", base, power) | ast.Call("pow", (base, power)) if _is_two(power):
                return self._operate(expr, "square", (base,), scope)
            case ast.Binary(op, left, right):
                return self._operate(expr, op, (left, right), scope)
            case ast.Conditional(condition, then, otherwise):
                self._decide(condition, scope)
                return _either([self.value(then, scope), self.value(otherwise, scope)])
            case ast.Call(name, args):
                return CONSTANT if name in SIZE_FUNCTIONS else self._call(expr, args, scope)
            case ast.Indexed(base, indexes):
                for index in indexes:
                    for part in children(index) if isinstance(index, ast.Slice) else (index,):
                        self._decide(part, scope)  # type: ignore[arg-type]
                return self.value(base, scope)
        return _either([self.value(child, scope) for child in children(expr)])  # type: ignore[arg-type]

    def _operate(self, node: ast.Node, name: str, operands: Sequence[ast.Expr], scope: _Scope) -> Degree:
        degrees = [self.value(operand, scope) for operand in operands]
        if not any(degrees):
            return CONSTANT
        result = _applied(name, degrees)
        is_bilinear = (
            result is QUADRATIC
            and name in _MULTIPLYING
            and all(degrees)
            and not variable_names(operands[0]) & variable_names(operands[-1])
        )
        if is_bilinear or (result > QUADRATIC and name not in ("+", "-")):
            self.shape.bends.update((id(node), position) for position, degree in enumerate(degrees) if degree)
        return result

    def _call(self, call: ast.Call, args: Sequence[ast.Expr], scope: _Scope) -> Degree:
        function = self._functions.called_by(call)
        if function is None or function.body is None or call.name == "map_rect":
            return self._operate(call, call.name, args, scope)
        degrees = [self.value(arg, scope) for arg in args]
        if not call.user_defined:  # `reduce_sum` passes the slice, its two ends, and the shared arguments.
            degrees = [degrees[1], CONSTANT, CONSTANT, *degrees[3:]]
        if id(function) in self._results:
            return OTHER if any(degrees) else CONSTANT
        if (key := (id(function), *degrees)) not in self._finished:
            self._results[id(function)] = CONSTANT
            self.execute(function.body, dict(zip((a.name for a in function.arguments), degrees, strict=True)))
            self._finished[key] = self._results.pop(id(function))
        return self._finished[key]
