"""The grammar's rules to the tree: one method for each rule or alias in stan.lark."""

from dataclasses import replace
from typing import Any

from stanlite.errors import ProgramError
from stanlite.syntax import ast
from stanlite.syntax.ast import Expr, SizedType, Stmt
from stanlite.syntax.lexer import Token
from stanlite.syntax.limits import MAX_RANK
from stanlite.syntax.printer import CONDITIONING_SUFFIXES
from stanlite.syntax.spans import Span
from stanlite.syntax.types import VOID, Type, tuple_of

Parsed = Stmt | list[ast.Declare]  # A declaration may declare several variables.
Exprs = tuple[Expr, ...]
Declarator = tuple[Span, Token, Expr | None]

_PARTNERS = {"lower": "upper", "upper": "lower", "offset": "multiplier", "multiplier": "offset"}
_MAX_DIGITS = 400


class Builder:
    def items(self, span: Span, *items: Any) -> tuple[Any, ...]:
        return items

    functions = only_functions = items

    def program(self, span: Span, *blocks: tuple[Any, ...] | None) -> ast.Program:
        return ast.Program(*(block or () for block in blocks), span=span)

    def statements_block(self, span: Span, *statements: Parsed) -> tuple[Stmt, ...]:
        return tuple(one for each in statements for one in (each if isinstance(each, list) else [each]))

    only_statements = statements_block

    def declarations_block(self, span: Span, *statements: Parsed) -> tuple[ast.Declare, ...]:
        declarations = [
            one for one in self.statements_block(span, *statements) if isinstance(one, ast.Declare)
        ]
        for declaration in declarations:
            if declaration.value is not None:
                raise ProgramError(
                    f"`{declaration.name}` cannot be given a value in the data or parameters block",
                    declaration.value.span.location,
                    "declare it in `transformed data` or `transformed parameters`",
                )
        return tuple(declarations)

    def model(self, span: Span, *statements: Parsed) -> tuple[Stmt, ...]:
        """Statements whose declarations are local."""
        body = self.statements_block(span, *statements)
        for statement in body:
            if isinstance(statement, ast.Declare):
                _refuse_constraints(statement.name, statement.declared)
        return body

    def _body(self, statement: Parsed) -> Stmt:
        if not isinstance(statement, list):
            return statement
        block = self.block(statement[0].span, statement)
        return block if len(statement) > 1 else statement[0]

    # Functions

    def function(
        self, span: Span, result: Type, name: Token, arguments: tuple[ast.Argument, ...], body: Stmt
    ) -> ast.Function:
        block = body if isinstance(body, ast.Block) else None
        return ast.Function(name.text, arguments, result, block, span=span)

    def argument(self, span: Span, data: Token | None, type: Type, name: Token) -> ast.Argument:
        return ast.Argument(name.text, type, data is not None, span=span)

    def void(self, span: Span) -> Type:
        return VOID

    def unsized_element(self, span: Span, keyword: Token) -> Type:
        return Type(keyword.text)

    def unsized_tuple(self, span: Span, *members: Type) -> Type:
        return tuple_of(*members)

    def unsized_array(self, span: Span, rank: int, element: Type) -> Type:
        return element.array(rank)

    def rank(self, span: Span, *signs: Token) -> int:
        return _limit_rank(span, len(signs) - 1)

    # Declarations

    def declaration(self, span: Span, declared: SizedType, *declarators: Declarator) -> list[ast.Declare]:
        return [
            ast.Declare(name.text, declared, value, span=span if len(declarators) == 1 else own_span)
            for own_span, name, value in declarators
        ]

    def declarator(self, span: Span, name: Token, value: Expr | None) -> Declarator:
        return span, name, value

    def sized_array(self, span: Span, sizes: Exprs, element: SizedType) -> SizedType:
        _limit_rank(span, len(sizes))
        return replace(element, array_sizes=sizes, span=span)

    def sized_element(
        self, span: Span, keyword: Token, constraints: dict[str, Any] | None, sizes: Exprs = ()
    ) -> SizedType:
        declared = SizedType(keyword.text, sizes, **(constraints or {}), span=span)
        if keyword.text == "int" and (declared.offset or declared.multiplier):
            raise ProgramError("an int cannot have an offset or multiplier", span.location, "declare a real")
        counts = {declared.unsized.matrix_rank}
        if keyword.text in {"cholesky_factor_corr", "corr_matrix", "cov_matrix"}:
            counts = {1}
        elif keyword.text == "cholesky_factor_cov":
            counts = {1, 2}
        if len(sizes) not in counts:
            wanted = " or ".join(f"`{keyword.text}[{'N' if count == 1 else 'M, N'}]`" for count in counts)
            raise ProgramError(
                f"wrong number of sizes for `{keyword.text}`", span.location, f"write {wanted}"
            )
        return declared

    def structured(self, span: Span, keyword: Token, sizes: Exprs) -> SizedType:
        return self.sized_element(span, keyword, None, sizes)

    def sized_tuple(self, span: Span, *members: SizedType) -> SizedType:
        return SizedType("tuple", members=members, span=span)

    def constraints(self, span: Span, *parts: tuple[Token, Expr]) -> dict[str, Expr]:
        first, last = parts[0][0], parts[-1][0]
        if len(parts) == 2 and last.text != _PARTNERS[first.text]:
            raise ProgramError(
                f"`{last.text}` cannot follow `{first.text}`",
                last.span.location,
                "a type has `lower` and `upper`, or else `offset` and `multiplier`, each at most once",
            )
        return {keyword.text: value for keyword, value in parts}

    def constraint(self, span: Span, keyword: Token, equals: Token, value: Expr) -> tuple[Token, Expr]:
        return keyword, value

    # Statements

    def assign(self, span: Span, place: Expr, operator: Token, value: Expr) -> Stmt:
        _require_place(place)
        return ast.Assign(place, value, operator.text[:-1] or None, span=span)

    def call_statement(self, span: Span, call: ast.Call) -> Stmt:
        return ast.CallStatement(call, span=span)

    def tilde(self, span: Span, variate: Expr, name: Token, args: Exprs, bounds: Exprs | None) -> Stmt:
        return ast.Tilde(variate, name.text, args, *(bounds or ()), span=span)

    def truncation(self, span: Span, name: Token, *bounds: Expr | None) -> tuple[Expr | None, ...]:
        if name.text != "T":
            hint = "add `;`, or write a truncation as `T[lower, upper]`"
            raise ProgramError(f"expected `;` or `T`, found `{name.text}`", name.span.location, hint)
        return bounds

    def target_add(self, span: Span, value: Expr) -> Stmt:
        return ast.TargetAdd(value, span=span)

    def jacobian_add(self, span: Span, value: Expr) -> Stmt:
        return ast.JacobianAdd(value, span=span)

    def message(self, span: Span, keyword: Token, *parts: Expr) -> Stmt:
        return ast.Message(keyword.text, parts, span=span)

    def return_(self, span: Span, value: Expr | None) -> Stmt:
        return ast.Return(value, span=span)

    def break_(self, span: Span) -> Stmt:
        return ast.Break(span=span)

    def continue_(self, span: Span) -> Stmt:
        return ast.Continue(span=span)

    def skip(self, span: Span) -> Stmt:
        return ast.Skip(span=span)

    def if_(self, span: Span, condition: Expr, then: Parsed, otherwise: Parsed | None) -> Stmt:
        return ast.If(condition, self._body(then), self._body(otherwise) if otherwise else None, span=span)

    def while_(self, span: Span, condition: Expr, body: Parsed) -> Stmt:
        return ast.While(condition, self._body(body), span=span)

    def for_(self, span: Span, name: Token, lower: Expr, upper: Expr, body: Parsed) -> Stmt:
        return ast.For(name.text, lower, upper, self._body(body), span=span)

    def for_each(self, span: Span, name: Token, container: Expr, body: Parsed) -> Stmt:
        return ast.ForEach(name.text, container, self._body(body), span=span)

    def block(self, span: Span, *statements: Parsed) -> ast.Block:
        return ast.Block(self.model(span, *statements), span=span)

    def profile(self, span: Span, name: Token, block: ast.Block) -> Stmt:
        return ast.Block(block.body, name.text[1:-1], span=span)

    # Expressions

    def conditional(self, span: Span, condition: Expr, then: Expr, otherwise: Expr) -> Expr:
        return ast.Conditional(condition, then, otherwise, span=span)

    def binary(self, span: Span, left: Expr, operator: Token, right: Expr) -> Expr:
        return ast.Binary(operator.text, left, right, span=span)

    def prefix(self, span: Span, operator: Token, operand: Expr) -> Expr:
        return ast.Unary(operator.text, operand, span=span)

    def transpose(self, span: Span, operand: Expr) -> Expr:
        return ast.Unary("'", operand, span=span)

    def variable(self, span: Span, name: Token) -> Expr:
        return ast.Variable(name.text, span=span)

    def integer(self, span: Span, digits: Token) -> Expr:
        return ast.IntLiteral(_integer(span, digits.text), span=span)

    def real(self, span: Span, digits: Token) -> Expr:
        return ast.RealLiteral(float(digits.text), text=digits.text, span=span)

    def imaginary(self, span: Span, digits: Token) -> Expr:
        return ast.ImaginaryLiteral(float(digits.text[:-1]), text=digits.text, span=span)

    def string(self, span: Span, quoted: Token) -> Expr:
        return ast.StringLiteral(quoted.text[1:-1], span=span)

    def call(self, span: Span, name: Token, args: Exprs) -> Expr:
        return ast.Call(
            name.text, args, len(args) == 1 and name.text.endswith(CONDITIONING_SUFFIXES), span=span
        )

    def conditional_call(self, span: Span, name: Token, variate: Expr, args: Exprs) -> Expr:
        return ast.Call(name.text, (variate, *args), True, span=span)

    def get_target(self, span: Span) -> Expr:
        return ast.GetTarget(span=span)

    def array_literal(self, span: Span, *items: Expr) -> Expr:
        return ast.ArrayLiteral(items, span=span)

    def row_literal(self, span: Span, items: Exprs) -> Expr:
        return ast.RowLiteral(items, span=span)

    def tuple_literal(self, span: Span, first: Expr, rest: Exprs) -> Expr:
        return ast.TupleLiteral((first, *rest), span=span)

    def member(self, span: Span, base: Expr, number: Token) -> Expr:
        return ast.Member(base, _integer(span, number.text[1:]), span=span)

    def indexed(self, span: Span, base: Expr, *indexes: Expr | ast.Slice) -> Expr:
        return ast.Indexed(base, indexes, span=span)

    def slice(self, span: Span, lower: Expr | None = None, upper: Expr | None = None) -> ast.Slice:
        return ast.Slice(lower, upper, span=span)


def _integer(span: Span, digits: str) -> int:
    if len(digits) > _MAX_DIGITS:
        raise ProgramError("this integer is too large", span.location, "an int is at most 2147483647")
    return int(digits)


def _limit_rank(span: Span, rank: int) -> int:
    if rank > MAX_RANK:
        raise ProgramError(f"an array may have at most {MAX_RANK} dimensions", span.location)
    return rank


def _require_place(place: Expr, may_unpack: bool = True) -> None:
    while isinstance(place, ast.Indexed | ast.Member):
        place, may_unpack = place.base, False
    if isinstance(place, ast.TupleLiteral) and may_unpack:
        for item in place.items:
            _require_place(item)
    elif not isinstance(place, ast.Variable):
        raise ProgramError(
            "cannot assign to this expression",
            place.span.location,
            "the left side must be a variable, a part of one, or a tuple of those",
        )


def _refuse_constraints(name: str, declared: SizedType) -> None:
    if declared.is_structured or declared.lower or declared.upper or declared.offset or declared.multiplier:
        raise ProgramError(
            f"the local variable `{name}` cannot have a constraint",
            declared.span.location,
            f"declare a plain `{declared.unsized.kind}`, or move it to `transformed parameters`",
        )
    for member in declared.members:
        _refuse_constraints(name, member)
