"""Follow data, parameters and densities through a typed program to the terms of `target`.

An abstract run of the program: each variable holds a `Flow` and the terms that it adds up. Loops run to a
fixed point, and a user's function runs once for each chain of calls that leads to it.
"""

from dataclasses import dataclass, field, replace
from functools import reduce

from stanlite.structure.flows import (
    NOTHING,
    Context,
    DensityCall,
    Dependence,
    Flow,
    Increment,
    Key,
    Keys,
    Term,
)
from stanlite.structure.forms import (
    LINEAR,
    MAPPERS,
    MARGINALS,
    PLACEMENTS,
    PRODUCTS,
    SIZE_FUNCTIONS,
    UserFunctions,
    density_parts,
    is_zero,
    linear_operands,
    places_of,
    root_name,
)
from stanlite.structure.marginals import LATENT, may_hold_a_prior, scored_data, variate_of
from stanlite.syntax import ast
from stanlite.syntax.walk import children, variable_names

_TARGET = "target()"  # Stands among the parameters of a value that reads the target.
_NO_TERMS: Keys = frozenset()
_Value = tuple[Flow, Keys]
_Scope = dict[str, _Value]


@dataclass(slots=True)
class _Frame:
    scope: _Scope
    context: Context = ()
    owner: Key | None = None
    loop: Key | None = None
    control: Flow = NOTHING
    jumps: Flow = NOTHING  # What decided a `break` or `continue` earlier in this loop.
    returns: Flow = NOTHING  # What decided an earlier `return`.
    statement: Key = (0, ())
    result: _Value = (NOTHING, _NO_TERMS)
    escapes: list[_Scope] = field(default_factory=list)
    flows: dict[int, Flow] = field(default_factory=dict)  # Of each expression, at its last visit.

    @property
    def condition(self) -> Flow:
        return self.control.join(self.jumps).join(self.returns)


def analyse(program: ast.Program) -> Dependence:
    return _Analysis(program).run()


def _merged(first: _Scope, second: _Scope) -> _Scope:
    """What either path may leave in the variables of `first`."""
    merged = dict(first)
    for name, value in first.items():
        other = second.get(name, value)
        if other is not value:
            merged[name] = (value[0].join(other[0]), value[1] | other[1])
    return merged


def _joined(flows: list[Flow]) -> Flow:
    return reduce(Flow.join, flows, NOTHING)


def _combined(op: str, first: Flow, second: Flow) -> Flow:
    flow = first.join(second)
    if op in "+-":
        return flow
    fixed = {"*": (first, second), ".*": (first, second), "/": (second,), "./": (second,), "\\": (first,)}
    return flow.as_bent(all(operand.parameters for operand in fixed.get(op, ())))


class _Analysis:
    def __init__(self, program: ast.Program) -> None:
        self.program = program
        self.functions = UserFunctions(program.functions)
        self.found = Dependence()
        self.running: list[ast.Function] = []
        self.results: dict[Key, Keys] = {}  # The terms that each call of a user's function returns.
        self.summaries: dict[tuple[int, tuple[Flow, ...]], Flow] = {}

    def run(self) -> Dependence:
        frame = _Frame({})
        for declaration in (*self.program.data, *self.program.transformed_data):
            self.statement(declaration, frame)
        for declaration in (*self.program.data, *self.program.transformed_data):
            if isinstance(declaration, ast.Declare):
                name, kind = frozenset([declaration.name]), declaration.declared.unsized
                own = Flow(values=name, bulk=name if kind.rank or kind.members else frozenset())
                flow = frame.scope[declaration.name][0].join(own)._replace(densities=_NO_TERMS)
                frame.scope[declaration.name] = (flow, _NO_TERMS)
        for declaration in self.program.parameters:
            name = frozenset([declaration.name])
            frame.scope[declaration.name] = (Flow(parameters=name, placed=name), _NO_TERMS)
        for statement in self.program.transformed_parameters:
            self.statement(statement, frame)
        self.found.variables = {name: value[0] for name, value in frame.scope.items()}
        for statement in self.program.model:
            self.statement(statement, frame)
        return self.found

    def statement(self, statement: ast.Stmt, frame: _Frame) -> None:
        key = frame.statement = (id(statement), frame.context)
        self.found.terms.pop(key, None)  # An earlier pass of a loop knew less.
        self.found.opaque.discard(key)
        match statement:
            case ast.Declare(name, _, value):
                frame.scope[name] = (NOTHING, _NO_TERMS)  # Its own value may read it.
                if value is not None:
                    frame.scope[name] = self.summed(value, frame)
            case ast.Assign():
                self.assign(statement, frame)
            case ast.Tilde(density=value) | ast.TargetAdd(value) if value is not None:
                flow, terms = self.summed(value, frame)
                self.found.increments[key] = Increment(statement, terms)
                if _TARGET in flow.parameters | frame.condition.parameters:
                    self.found.obscure[statement.span] = "it depends on `target()`, which holds both parts"
            case ast.JacobianAdd(value):
                earlier = self.found.jacobians.get(statement.span, NOTHING)
                self.found.jacobians[statement.span] = earlier.join(self.flow(value, frame))
            case ast.Return(value):
                flow, terms = (NOTHING, _NO_TERMS) if value is None else self.summed(value, frame)
                frame.result = (frame.result[0].join(flow).join(frame.condition), frame.result[1] | terms)
                frame.returns = frame.condition
            case ast.Break() | ast.Continue():
                frame.jumps = frame.condition
                frame.escapes.append(dict(frame.scope))
            case ast.Block(body):
                for inner in body:
                    self.statement(inner, frame)
            case ast.If(condition, then, otherwise):
                outer, before = frame.control, dict(frame.scope)
                frame.control = outer.join(self.flow(condition, frame).as_choice())
                self.statement(then, frame)
                taken, frame.scope = frame.scope, before
                if otherwise is not None:
                    self.statement(otherwise, frame)
                frame.scope, frame.control = _merged(frame.scope, taken), outer
            case ast.For() | ast.ForEach() | ast.While():
                self.loop(statement, frame)
            case _:
                for child in children(statement):
                    self.flow(child, frame)

    def loop(self, loop: ast.For | ast.ForEach | ast.While, frame: _Frame) -> None:
        outer = frame.control, frame.jumps, frame.loop, frame.escapes
        frame.loop = (id(loop), frame.context)
        while True:
            before, jumps, frame.escapes = dict(frame.scope), frame.condition, []
            if isinstance(loop, ast.While):
                count = self.flow(loop.condition, frame).as_choice()
            elif isinstance(loop, ast.For):
                count = self.flow(loop.lower, frame).join(self.flow(loop.upper, frame)).as_choice()
                frame.scope[loop.name] = (count, _NO_TERMS)
            else:
                elements = self.flow(loop.container, frame)
                count = Flow(sizes=elements.values)
                frame.scope[loop.name] = (elements, _NO_TERMS)
            frame.control = frame.control.join(count)
            jumps = jumps.join(count)
            self.statement(loop.body, frame)
            frame.scope = reduce(_merged, [frame.scope, *frame.escapes], before)
            if frame.scope == before and frame.condition == jumps:
                break
        frame.control, frame.jumps, frame.loop, frame.escapes = outer

    def assign(self, statement: ast.Assign, frame: _Frame) -> None:
        flow, terms = self.summed(statement.value, frame)
        if isinstance(statement.place, ast.TupleLiteral):
            terms = self.opaque(statement, flow, frame)
        for place in places_of(statement.place):
            name = root_name(place)
            old, old_terms = frame.scope[name]
            new = flow.join(frame.condition)
            if statement.op is None and isinstance(place, ast.Variable):
                frame.scope[name] = (new, terms)
                continue
            new = _combined(statement.op or "+", self.flow(place, frame), new)
            if statement.op is not None or (old.placed and name in variable_names(statement.value)):
                new = new.as_computed()
            scaled = statement.op not in (None, "+", "-")
            if scaled and (flow.densities or not old.densities):
                frame.scope[name] = (new, self.opaque(statement, new, frame))
            else:
                frame.scope[name] = (new, old_terms if scaled else old_terms | terms)

    def opaque(self, statement: ast.Assign, flow: Flow, frame: _Frame) -> Keys:
        """One term for all that `statement` leaves in its place, which is no longer a sum."""
        key = frame.statement
        self.found.opaque.add(key)
        self.found.terms[key] = Term(statement.span, flow, frame.condition, key, frame.owner, frame.loop)
        return frozenset([key])

    def summed(self, expr: ast.Expr, frame: _Frame) -> _Value:
        """The flow of `expr` and the terms that it adds up."""
        flow = self.flow(expr, frame)
        return flow, self.terms(expr, frame)

    def terms(self, expr: ast.Expr, frame: _Frame) -> Keys:
        """Cut `expr`, whose flow was just found, into terms."""
        key, found = (id(expr), frame.context), self.found
        flow = frame.flows[id(expr)]
        terms: Keys | None = None
        if isinstance(expr, ast.Variable):
            held = frame.scope[expr.name][1]
            terms = held if held and (flow.densities or len(held) > 1) else None
        elif key in self.results:
            terms = self.results[key]
        elif flow.densities or (isinstance(expr, ast.Binary) and expr.op in "+-"):
            operands = linear_operands(expr, lambda operand: bool(frame.flows[id(operand)].densities))
            if operands is not None:
                outer = frame.control
                if isinstance(expr, ast.Conditional):
                    frame.control = outer.join(frame.flows[id(expr.condition)].as_choice())
                terms = _NO_TERMS.union(*(self.terms(operand, frame) for operand in operands))
                frame.control = outer
        found.sums.discard(key)
        if terms is not None:
            found.sums.add(key)
        elif is_zero(expr):
            terms = _NO_TERMS
        else:
            term = Term(expr.span, flow, frame.condition, frame.statement, frame.owner, frame.loop)
            own = key if flow.densities else frame.statement
            if not flow.densities and own in found.terms:
                earlier = found.terms[own]
                span = earlier.span
                if span.source is expr.span.source and span.end <= expr.span.start <= span.end + 3:
                    span = replace(span, end=expr.span.end)
                term = replace(earlier, span=span, flow=earlier.flow.join(flow))
            found.terms[own], terms = term, frozenset([own])
        found.summands[key] = terms
        return terms

    def flow(self, node: ast.Node, frame: _Frame) -> Flow:
        flow = frame.flows[id(node)] = self.new_flow(node, frame)
        return flow

    def new_flow(self, node: ast.Node, frame: _Frame) -> Flow:
        match node:
            case ast.Variable(name):
                return frame.scope[name][0] if name in frame.scope else NOTHING
            case ast.IntLiteral() | ast.RealLiteral():
                return NOTHING
            case ast.Indexed(base, indexes):
                chosen = _joined([self.flow(index, frame) for index in indexes]).as_choice()
                return self.flow(base, frame).join(chosen)
            case ast.Conditional(condition, then, otherwise):
                outer, choice = frame.control, self.flow(condition, frame).as_choice()
                frame.control = outer.join(choice)
                flow = self.flow(then, frame).join(self.flow(otherwise, frame))
                frame.control = outer
                return flow.join(choice)
            case ast.Binary(op, left, right):
                first, second = self.flow(left, frame), self.flow(right, frame)
                flow = _combined(op, first, second).as_computed()
                if op in "+-" and bool(first.parameters) != bool(second.parameters):
                    flow = flow._replace(shifts=flow.shifts | (second if first.parameters else first).bulk)
                return flow
            case ast.Unary(op, operand) if op != "'":
                return self.flow(operand, frame)._replace(computed=True)
            case ast.Call():
                return self.call(node, frame)
            case ast.GetTarget():
                return Flow(parameters=frozenset([_TARGET]), computed=True)
        return _joined([self.flow(child, frame) for child in children(node)])

    def call(self, call: ast.Call, frame: _Frame) -> Flow:
        flows = [self.flow(argument, frame) for argument in call.args]
        key = (id(call), frame.context)
        if call.name in MARGINALS and not call.user_defined:
            return self.marginal(call, flows, frame)
        function, parts = self.functions.called_by(call), density_parts(call.name)
        if call.name in MAPPERS and function is not None:
            # The function takes a slice and its two ends where the call has a container and a grain size.
            flows = flows[1:] if call.name == "map_rect" else [flows[1], NOTHING, NOTHING, *flows[3:]]
            if not self.functions.has_terms(function):
                parts = density_parts(function.name)
        flow = _joined(flows)
        if parts is not None and flows:
            given = _joined(flows[1:])
            variate, *args = call.args[call.name in MAPPERS :]
            self.found.densities[key] = DensityCall(
                *(call.span, *parts, function is not None, variate, tuple(args)),
                *(flows[0], given, frame.condition, frame.statement, frame.owner),
            )
            if function is None or parts[1] or not self.functions.has_terms(function):
                return flow.as_computed()._replace(densities=frozenset([key]))
            flow = self.run_function(function, call, flows, frame, frame.owner or key)
            if not flow.densities:
                self.results.pop(key, None)
                return flow.as_computed()._replace(densities=frozenset([key]))
            return flow
        if function is not None:
            return self.run_function(function, call, flows, frame, frame.owner)
        if call.name in SIZE_FUNCTIONS:
            return Flow(sizes=flow.values | flow.sizes)
        if call.name in PLACEMENTS:
            picks = [
                i > 0 and a.type.is_int and not call.name.startswith("append")
                for i, a in enumerate(call.args)
            ]
            return _joined([f.as_choice() if pick else f for f, pick in zip(flows, picks, strict=True)])
        if not call.type.rank and not flow.parameters and any(a.type.rank for a in call.args):
            flow = flow._replace(bulk=frozenset())
        if call.name not in LINEAR:
            flow = _combined("*", *flows) if call.name in PRODUCTS else flow.as_bent()
        return flow._replace(computed=True) if len(flows) == 1 else flow.as_computed()

    def marginal(self, call: ast.Call, flows: list[Flow], frame: _Frame) -> Flow:
        """One density, which is no sum of those in its likelihood function; so they are traced apart."""
        named, packed, *rest = call.args
        assert isinstance(named, ast.Variable)
        function = self.functions.called_by(
            ast.Call(named.name, (), user_defined=True, signature=named.signature)
        )
        if isinstance(packed, ast.TupleLiteral):
            members = [frame.flows[id(item)] for item in packed.items]
        else:  # Which member holds the parameters is not known.
            members = [flows[1].as_computed()] * len(packed.type.members)
        apart, flow, key = _Analysis(self.program), _joined(flows), (id(call), frame.context)
        result = (
            apart.run_function(function, call, [LATENT, *members], _Frame({}), None) if function else flow
        )
        if may_hold_a_prior(apart.found.densities.values()):
            self.found.obscure[call.span] = f"the likelihood `{named.name}` holds a density of parameters"
        scored = scored_data(apart.found.densities.values(), result)
        self.found.densities[key] = DensityCall(
            *(call.span, call.name, False, False, variate_of(packed, members, scored), tuple(rest)),
            *(scored, flow, frame.condition, frame.statement, frame.owner),
        )
        return flow.as_bent().as_computed()._replace(densities=frozenset([key]))

    def run_function(
        self, function: ast.Function, call: ast.Call, flows: list[Flow], frame: _Frame, owner: Key | None
    ) -> Flow:
        assert function.body is not None
        if any(function is running for running in self.running):
            if self.functions.has_terms(function):
                self.found.obscure[call.span] = f"`{function.name}` adds up densities by recursion"
            return _joined(flows).as_computed()
        plain = not self.functions.has_terms(function)
        summary = (id(function), tuple(flows))
        if plain and summary in self.summaries:
            return self.summaries[summary]
        scope = {
            argument.name: (flow, _NO_TERMS) for argument, flow in zip(function.arguments, flows, strict=True)
        }
        inner = _Frame(
            scope, (*frame.context, id(call)), owner, frame.loop, NOTHING if plain else frame.condition
        )
        self.running.append(function)
        self.statement(function.body, inner)
        self.running.pop()
        flow, terms = inner.result
        if plain:
            self.summaries[summary] = flow
        elif flow.densities:
            self.results[id(call), frame.context] = terms
        return flow
