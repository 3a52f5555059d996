"""Runs every signature with up to two array dimensions, and each name's deepest, as Python.

    python -m tests.sweeps.functions.signatures

A rejection is no fault here; an internal error or a refusal to lower is.
"""

import sys

import numpy as np

from stanlite.compiler.fragments import evaluate_expression
from stanlite.errors import EvaluationError
from stanlite.library import table
from stanlite.library.entries import Scalar
from stanlite.syntax.parser import parse_expression
from stanlite.typecheck.checker import check_expression
from tests.sweeps.functions.cases import names


def kinds_of(name):
    """Functions of scalars share one way of vectorising, so each is given only each rank of argument."""
    overloads, kinds = table.overloads(name), {}
    for signature, entry in overloads.items():
        if all(p.dims <= 2 for p in signature.params):
            coarse = tuple((min(p.rank, 1), p.is_int) for p in signature.params)
            kinds[
                (id(entry), coarse) if isinstance(entry, Scalar) and name not in ("exp", "pow") else signature
            ] = signature
    return {*kinds.values(), max(overloads, key=lambda s: sum(p.dims for p in s.params))}


def run(name, signature):
    types = {f"a{k}": type_ for k, type_ in enumerate(signature.params)}
    values = {
        key: np.full(
            (1,) * p.dims + (2,) * p.matrix_rank, 1 if p.is_int else 0.5 + 0.5j if p.is_complex else 0.5
        )[()]
        for key, p in types.items()
    }
    call = check_expression(parse_expression(f"{name}({', '.join(types)})", "<sweep>"), types)
    assert call.type == signature.result, f"the result is {call.type}"
    evaluate_expression(call, values)


def main():
    count, faults = 0, 0
    for name in names():
        for signature in kinds_of(name):
            count += 1
            try:
                run(name, signature)
            except EvaluationError:
                pass
            except Exception as error:
                faults += 1
                print(f"{name}({', '.join(map(str, signature.params))}): {error!r:.200}", flush=True)
    print(f"{count - faults} of {count} signatures run")
    return int(faults > 0)


if __name__ == "__main__":
    sys.exit(main())
