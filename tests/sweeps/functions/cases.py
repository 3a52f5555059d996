"""Which signatures are tried, and the Stan programs that try them.

A case's log density is its result, weighed so that each element and each size counts in its own way.
"""

from functools import cache
from typing import NamedTuple

from stanlite.library import guards, table
from stanlite.library.data_only import data_only_positions
from stanlite.library.entries import Scalar
from stanlite.library.higher_order import HIGHER_ORDER
from stanlite.syntax.types import COMPLEX, Signature, Type
from tests.support.stanc import stanc_signatures

_OF_DISTRIBUTIONS = ("_lpdf", "_lpmf", "_cdf", "_lcdf", "_lccdf", "_rng", "_lcdf_unnorm", "_lccdf_unnorm")
AXES = 4  # Sizes given for each argument.


def names():
    return [
        n for n in sorted(stanc_signatures()) if not n.endswith(_OF_DISTRIBUTIONS) and n not in HIGHER_ORDER
    ]


class Case(NamedTuple):
    name: str
    signature: Signature

    def __str__(self):
        return f"{self.name}({', '.join(map(str, self.params))})"

    @property
    def params(self):
        return self.signature.params

    @property
    def takes_only_data(self):
        return len(list(data_only_positions(self.name, len(self.params)))) > 0

    def declarations(self):
        for k, type_ in enumerate(self.params):
            yield (
                type_,
                guards.declaration(f"a{k}", type_, [f"sizes[{AXES * k + i + 1}]" for i in range(type_.rank)]),
            )

    def call(self):
        return f"{self.name}({', '.join(f'a{k}' for k in range(len(self.params)))})"

    def total(self, value=None):
        call = value or self.call()
        result = self.signature.result
        return (
            call if result.kind in ("int", "real") and not result.rank else f"weigh_{_label(result)}({call})"
        )


def cases_of(name):
    """Enough of the shallow signatures that each type comes in each place, or just a few for a scalar function."""
    chosen, seen = [], set()
    overloads = table.overloads(name)
    depth = max(1, min(max((p.dims for p in s.params), default=0) for s in overloads))
    shallow = [
        s for s in overloads if all(p.dims <= depth and p.rank <= 2 + (name == "dims") for p in s.params)
    ]
    for signature in sorted(shallow, key=lambda s: (sum(p.rank + p.is_int for p in s.params), str(s))):
        entry, params = overloads[signature], signature.params
        if any(p.is_complex for p in (*params, signature.result)):  # These need CmdStan, which is slow.
            marks = {(id(entry), "complex", min(1, sum(p.rank for p in params)))}
        elif isinstance(entry, Scalar):
            ranked = any(p.rank for p in params)
            marks = {(id(entry), ranked and len(params) > 1, not ranked and all(p.is_int for p in params))}
        else:
            marks = {(id(entry), len(params), k, p.is_int) for k, p in enumerate(params)}
            marks |= {(id(entry), len(params), k, p.rank, p.dims) for k, p in enumerate(params)}
            marks.add((id(entry), len(params)))
        if marks - seen:
            chosen.append(Case(name, signature))
            seen |= marks
    return chosen


def _label(type_):
    return "_".join([type_.kind, str(type_.dims), *map(_label, type_.members)])


@cache
def _weighers(type_):
    """The text of the function that weighs a value, after those that it calls."""
    if type_.rank:
        inner = Type(type_.kind, type_.dims - 1, type_.members)
        if not type_.dims:
            inner = Type("complex" if type_.is_complex else "real")
        parts, call = [inner], f"weigh_{_label(inner)}"
        if type_.rank == 2 and not type_.dims:
            body = f"""real t = 0.1 * rows(x) + 0.01 * cols(x);
              for (j in 1:cols(x)) for (i in 1:rows(x)) t += (1.5 + sin(i + 4.0 * j)) * {call}(x[i, j]);"""
        else:
            body = f"real t = 0.1 * size(x); for (i in 1:size(x)) t += (1.5 + sin({type_.rank}.0 * i)) * {call}(x[i]);"
        body += " return t;"
    elif type_.members:
        parts = type_.members
        body = f"return {' + '.join(f'{k}.5 * weigh_{_label(m)}(x.{k})' for k, m in enumerate(parts, 1))};"
    else:
        parts, body = [], "return get_real(x) + 0.7 * get_imag(x);" if type_ == COMPLEX else "return x;"
    return (
        *(text for part in parts for text in _weighers(part)),
        f"real weigh_{_label(type_)}({type_} x) {{ {body} }}",
    )


def _functions(cases):
    return "\n".join(dict.fromkeys(text for case in cases for text in _weighers(case.signature.result)))


def own_program(case):
    """The arguments are the parameters, or the data where they must be."""
    data, parameters = [], []
    for type_, text in case.declarations():
        (data if type_.is_int or case.takes_only_data else parameters).append(text)
    body = f"model {{ target += {case.total()}; }}"
    if case.name.endswith("_jacobian"):
        # stanli would adjust the Jacobian again at each use of a function's argument.
        once = f"for (result in {{{case.call()}}}) total = {case.total('result')};"
        body = f"transformed parameters {{ real total; {once} }} model {{ target += total; }}"
    return f"""functions {{ {_functions([case])} }}
        data {{ array[{AXES * len(case.params)}] int sizes; {" ".join(data)} }}
        parameters {{ real spare; {" ".join(parameters)} }} {body}"""


def _filled(name, type_, source, sizes):
    """Statements that read a value from a flat container, in the order of unconstrained coordinates."""
    loops = [f"for (i{axis} in 1:{size})" for axis, size in enumerate(sizes)]
    if type_.matrix_rank == 2:
        loops[-2:] = loops[-1], loops[-2]
    place = f"{name}[{', '.join(f'i{axis}' for axis in range(type_.rank))}]" if type_.rank else name
    at = f"{source}_at"
    value = f"to_complex({source}[{at}], {source}[{at} + 1])" if type_.is_complex else f"{source}[{at}]"
    return f"{' '.join(loops)} {{ {place} = {value}; {at} += {1 + type_.is_complex}; }}"


def shared_program(cases):
    """One program for many cases, since CmdStan is slow to build. `which` picks one."""
    readers, branches, fixed = {}, [], []
    for which, case in enumerate(cases):
        args = []
        for k, type_ in enumerate(case.params):
            source = "ints" if type_.is_int else "reals" if case.takes_only_data else "x"
            sizes = [f"sizes[{AXES} * k + {axis + 1}]" for axis in range(type_.rank)]
            readers[
                type_
            ] = f"""{type_} read_{_label(type_)}({"array[] int" if type_.is_int else "vector"} flat,
                array[] int starts, array[] int sizes, int k) {{
              {guards.declaration("a", type_, sizes)} int flat_at = starts[k + 1];
              {_filled("a", type_, "flat", sizes)} return a; }}"""
            args.append(f"read_{_label(type_)}({source}, starts, sizes, {k})")
        named = " ".join(
            f"{text[:-1]} = {arg};" for (_, text), arg in zip(case.declarations(), args, strict=True)
        )
        place, total = (fixed, "constant") if case.takes_only_data else (branches, "total")
        place.append(f"if (which == {which}) {{ {named} {total} = {case.total()}; }}")
    newline = "\n"
    return f"""functions {{ {_functions(cases)} {newline.join(readers.values())} }}
        data {{ int which; array[4] int counts; array[counts[1]] int starts; array[{AXES} * counts[1]] int sizes;
          array[counts[2]] int ints; vector[counts[3]] reals; }}
        transformed data {{ real constant = 0; {newline.join(fixed)} }}
        parameters {{ vector[counts[4]] x; }}
        transformed parameters {{ real total = constant; {newline.join(branches)} }}
        model {{ target += total; }}"""
