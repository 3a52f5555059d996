"""Lowers the built-ins that take a function: checks their arguments, and hands each to its family."""

from dataclasses import replace

from stanlite.compiler.lowering import calls, formulas, inlining, mapping, solvers
from stanlite.compiler.lowering.calls import Argument
from stanlite.compiler.lowering.frames import Frame
from stanlite.compiler.lowering.requests import Request, check_elements
from stanlite.compiler.lowering.values import Value, as_atom, stored
from stanlite.errors import UnsupportedError
from stanlite.library import table
from stanlite.library.higher_order import HIGHER_ORDER, Slot
from stanlite.syntax import ast
from stanlite.syntax.types import INT, REAL, VOID

_FAMILIES = {**mapping.FAMILIES, **solvers.FAMILIES}


def lower(frame: Frame, call: ast.Call) -> Value:
    forms = HIGHER_ORDER[table.normalised_name(call.name)]
    form = next((form for form in forms if len(form.slots) == len(call.args)), forms[0])
    if form.family not in _FAMILIES:
        raise UnsupportedError(f"`{call.name}` is not supported", call.span.location)
    function, *expressions = call.args
    assert isinstance(function, ast.Variable) and call.signature
    build = frame.build
    given = calls.promoted(
        frame, [calls.argument(frame, expr) for expr in expressions], call.signature.params[1:]
    )
    given = [
        Argument(stored(build, arg.value, arg.type), arg.type, arg.varies and frame.unit.sensitive)
        for arg in given
    ]
    slots = [slot for slot in form.slots if isinstance(slot, Slot)]
    args = {
        slot.name: replace(arg, varies=False) if slot.data_only else arg
        for slot, arg in zip(slots, given, strict=False)
    }
    if "max_num_steps" in args and args["max_num_steps"].type != INT:  # The older forms take a real.
        args["max_num_steps"] = Argument(build.let("whole", as_atom(args["max_num_steps"].value)), INT)

    inner = frame.inside(call.name, call.span, drops_constants=frame.drops_constants)
    for slot in slots:
        if slot.condition:
            check_elements(inner, slot.condition, slot.name, args[slot.name])
    for name, value in form.defaults.items():
        args.setdefault(name, Argument(value, INT if isinstance(value, int) else REAL))
    if form.checks:
        params = tuple((name, arg.type) for name, arg in args.items())
        checks = formulas.library_function(call.name, params, VOID, form.checks)
        inlining.inline(frame.inside(call.name, call.span), checks, list(args.values()))
    forwarded = [args[name] for name in form.packed] or given[len(slots) :]
    return _FAMILIES[form.family](Request(inner, call, function, args, forwarded))
