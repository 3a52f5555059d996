"""Finds a normal or probit likelihood, and makes a program that lists what it says of each observation.

Running that program, and not reading the algebra, is what lets the predictor be written in any way.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from stanlite.errors import ProgramError, UnsupportedError
from stanlite.rewrite.split import Split
from stanlite.structure.density_roles import DensityRoles
from stanlite.structure.flows import DensityCall
from stanlite.structure.tracing import analyse
from stanlite.syntax import ast
from stanlite.syntax.parser import parse_statements
from stanlite.syntax.spans import Span
from stanlite.syntax.walk import children, map_children, walk
from stanlite.typecheck.checker import check_program
from stanlite.typecheck.names import Namer, substituted, template
from stanlite.typecheck.tildes import expand_tildes

# For each density, three things about an observation, from its variate `y` and its arguments.
_LINEAR = {  # The variate, its mean and its scale.
    "normal": ("y", "a", "b"),
    "normal_id_glm": ("y", "b + a * c", "d"),
}
_PROBIT = {  # Successes, trials and the probability.
    "bernoulli": ("y", "1", "a"),
    "binomial": ("y", "a", "b"),
    "std_normal_lcdf": ("1", "1", "Phi(y)"),
    "std_normal_lccdf": ("0", "1", "Phi(y)"),
    "normal_lcdf": ("1", "1", "Phi((y - a) ./ b)"),
    "normal_lccdf": ("0", "1", "Phi((y - a) ./ b)"),
}
_PRIORS = (
    *("normal", "std_normal", "multi_normal", "multi_normal_cholesky", "multi_normal_prec"),
    *("inv_gamma", "gamma", "inv_chi_square", "scaled_inv_chi_square", "chi_square", "exponential"),
)
_HINT = 'it takes linear and probit regressions with normal and inverse gamma priors; use method="auto"'


@dataclass(frozen=True, slots=True)
class Listing:
    """`program` takes the int `capacity` as data too, and generates the int `count`.

    If that fits, the matrix `table` has a row for each observation, with the three columns of its family.
    """

    is_probit: bool
    program: ast.Program
    capacity: str
    count: str
    table: str


def not_a_regression(reason: str, span: Span | None = None) -> UnsupportedError:
    return UnsupportedError(f"Chib's method does not apply: {reason}", span.location if span else None, _HINT)


def list_observations(split: Split) -> Listing:
    program = expand_tildes(split.program, normalised=True)
    roles = DensityRoles(program, analyse(program), None)
    statements = (*program.transformed_parameters, *program.model)
    nodes = {id(node): node for node in walk(*statements) if isinstance(node, ast.Call)}
    listed: dict[int, tuple[ast.Expr, ...]] = {}
    kinds = set()
    for key, call in roles.calls.items():
        if key[1] or call.user_defined:
            raise not_a_regression("it cannot read a density that a function defines or calls", call.span)
        role = roles.verdicts[key].role if key in roles.verdicts else roles.stated.get(key)
        if role is not ast.Role.LIKELIHOOD:
            if not call.is_cdf and call.family not in _PRIORS:
                raise not_a_regression(f"a `{call.family}` prior is not conjugate", call.span)
            continue
        name = nodes[key[0]].name if call.is_cdf else call.family
        kinds.add(name in _PROBIT)
        if name not in _LINEAR | _PROBIT or len(kinds) > 1:
            reason = (
                "mixes normal densities with probabilities" if name in _LINEAR | _PROBIT else f"is `{name}`"
            )
            raise not_a_regression(f"the likelihood {reason}", call.span)
        listed[key[0]] = _columns((_LINEAR | _PROBIT)[name], call)
    if not listed:
        raise not_a_regression("no density is a likelihood")
    namer = Namer(program)
    names = {name: namer.fresh(name) for name in ("capacity", "count", "table", "width")}
    lister = _Lister(listed, names)
    capacity, count, table = _statements("int capacity; int count = 0; matrix[capacity, 3] table;", names)
    model = ast.Block(lister.body(program.model))
    made = replace(
        program,
        data=(*program.data, capacity),
        transformed_parameters=(),
        model=(),
        generated_quantities=(count, table, *lister.body(program.transformed_parameters), model),
    )
    try:
        return Listing(kinds.pop(), check_program(made), names["capacity"], names["count"], names["table"])
    except ProgramError as error:
        raise not_a_regression(f"it cannot run the likelihood by itself, as {error.problem}") from None


def _columns(formulas: tuple[str, ...], call: DensityCall) -> tuple[ast.Expr, ...]:
    """Each is a scalar or a vector."""
    given = dict(zip("yabcd", (call.variate, *call.args), strict=False))
    matrix = "a" if call.family == "normal_id_glm" else None
    parts = {
        name: template("to_vector(x)", x=expr) if expr.type.rank and name != matrix else expr
        for name, expr in given.items()
    }
    return tuple(template(formula, **parts) for formula in formulas)


def _statements(text: str, names: Mapping[str, str], **parts: ast.Expr) -> Any:
    def renamed(node: Any) -> Any:
        node = map_children(node, renamed)
        is_named = isinstance(node, ast.Declare | ast.Variable) and node.name in names
        return replace(node, name=names[node.name]) if is_named else node

    return tuple(
        substituted(renamed(statement), parts) for statement in parse_statements(text, "<generated>")
    )


class _Lister:
    def __init__(self, listed: Mapping[int, tuple[ast.Expr, ...]], names: Mapping[str, str]) -> None:
        self.listed, self.names = listed, names

    def body(self, statements: tuple[ast.Stmt, ...]) -> tuple[ast.Stmt, ...]:
        return tuple(new for statement in statements for new in self.statement(statement))

    def statement(self, statement: ast.Stmt) -> Iterator[ast.Stmt]:
        if isinstance(statement, ast.Block):
            yield ast.Block(self.body(statement.body))
        elif isinstance(statement, ast.If | ast.For | ast.ForEach | ast.While):
            yield map_children(
                statement, lambda x: ast.Block(self.body((x,))) if isinstance(x, ast.Stmt) else x
            )
        else:
            yield from self.entries(statement)
            if not isinstance(statement, ast.TargetAdd | ast.JacobianAdd | ast.Message):
                yield statement

    def entries(self, node: ast.Node) -> Iterator[ast.Stmt]:
        """Statements that list the observations which `node` scores."""
        if isinstance(node, ast.Conditional):
            branches = (ast.Block(tuple(self.entries(branch))) for branch in (node.then, node.otherwise))
            yield ast.If(node.condition, *branches)
        elif id(node) in self.listed:
            # The sum is a vector if any column is, and the zeros spread a scalar over the rows.
            fill = "".join(
                f"table[(count + 1):(count + width), {i}] = rep_vector(0, width) + column{i};"
                for i in (1, 2, 3)
            )
            text = (
                f"int width = size(column1 + column2 + column3); if (count + width <= capacity) {{ {fill} }}"
            )
            parts = {f"column{i}": column for i, column in enumerate(self.listed[id(node)], 1)}
            yield ast.Block(_statements(text + " count += width;", self.names, **parts))
        else:
            for child in children(node):
                yield from self.entries(child)
