"""Lowers the built-ins that take a function: checks their arguments, and hands each to its family."""

from dataclasses import replace

from stanlite.compiler.higher_order import laplace, mapping, solvers
from stanlite.compiler.higher_order.invocations import Invocation, check_elements
from stanlite.compiler.lowering import calls, expressions, formulas, inlining
from stanlite.compiler.lowering.arguments import promoted
from stanlite.compiler.lowering.frames import Argument, Dispatch, Frame
from stanlite.compiler.lowering.values import Value, as_atom, members_of, stored
from stanlite.library import table
from stanlite.library.higher_order import HIGHER_ORDER, Forwarding, Slot
from stanlite.syntax import ast
from stanlite.syntax.types import INT, REAL, VOID, Type

_FAMILIES = {**mapping.FAMILIES, **solvers.FAMILIES, "laplace": laplace.lower}


def _evaluated(frame: Frame, expr: ast.Expr, type_: Type) -> Argument:
    (arg,) = promoted(frame, [expressions.argument(frame, expr)], [type_])
    return Argument(stored(frame.build, arg.value, type_), type_, arg.varies and frame.unit.sensitive)


def _members(frame: Frame, packed: ast.Expr, type_: Type) -> list[Argument]:
    """Those of a literal one by one, so that data among them stay data."""
    if isinstance(packed, ast.TupleLiteral):
        return [_evaluated(frame, *each) for each in zip(packed.items, type_.members, strict=True)]
    whole = _evaluated(frame, packed, type_)
    return [
        Argument(*each, whole.varies) for each in zip(members_of(whole.value), type_.members, strict=True)
    ]


def call(frame: Frame, expr: ast.Call) -> Value:
    """The value of any call, whether or not it passes a function."""
    passes_function = any(arg.type.kind == "function" for arg in expr.args)
    return _higher_order_call(frame, expr) if passes_function else calls.call(frame, expr)


DISPATCH = Dispatch(call, calls.builtin)


def _higher_order_call(frame: Frame, call: ast.Call) -> Value:
    forms = HIGHER_ORDER[table.normalised_name(call.name)]
    form = next((form for form in forms if len(form.slots) == len(call.args)), forms[0])
    assert call.signature
    supply = zip(call.args, call.signature.params, strict=True)
    args: dict[str, Argument] = {}
    callbacks: dict[str, tuple[ast.Variable, list[Argument]]] = {}
    for slot in form.slots:
        expr, type_ = next(supply)
        if isinstance(slot, Slot):
            arg = _evaluated(frame, expr, type_)
            args[slot.name] = replace(arg, varies=False) if slot.data_only else arg
        else:
            assert isinstance(expr, ast.Variable)
            forwarded = _members(frame, *next(supply)) if slot.forwarding is Forwarding.TUPLE else []
            callbacks[slot.name] = expr, forwarded
    # In a form with one function, the rest is for that.
    forwarded += [args[name] for name in form.packed] or [_evaluated(frame, *each) for each in supply]
    if "max_num_steps" in args and args["max_num_steps"].type != INT:  # The older forms take a real.
        args["max_num_steps"] = Argument(frame.build.let("whole", as_atom(args["max_num_steps"].value)), INT)

    inner = frame.inside(call.name, call.span, drops_constants=frame.drops_constants)
    for slot in form.slots:
        if isinstance(slot, Slot) and slot.condition:
            check_elements(inner, slot.condition, slot.name, args[slot.name])
    for name, value in form.defaults.items():
        args.setdefault(name, Argument(value, INT if isinstance(value, int) else REAL))
    if form.checks:
        params = tuple((name, arg.type) for name, arg in args.items())
        checks = formulas.library_function(call.name, params, VOID, form.checks)
        inlining.inline(frame.inside(call.name, call.span), checks, list(args.values()))
    return _FAMILIES[form.family](Invocation(inner, call, args, callbacks))
