"""Well-typed random Stan programs with their data, each fixed by a seed."""

import random
import re
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from tests.support.random_programs import forms

SEEDS_PER_DATA = 8  # Neighbouring seeds share their data, so that their programs can be merged.
_BLOCKS = ("transformed data", "parameters", "transformed parameters", "model", "generated quantities")
_DATA = """
int N, J, K, Z, flag; real level; vector[N] x, y, dose, w; matrix[N, K] X, D;
array[N] int g, h, hit, count; vector[K] weights; matrix[J, K] grid; array[J] int tally;
"""
_DATA_TYPES = {
    "flag": "int",
    "level": "real",
    "weights": "vector K",
    "grid": "matrix J K",
    "tally": "array J int",
}
_ITERABLE = ("array", "vector", "row_vector", "matrix")
_HOLE = re.compile(r"([$@])\(([\w ]+)\)")
_MEMBERS = {"pair": ("real", "vector {}"), "nest": ("int", "pair {}", "array {} complex")}


class Case(NamedTuple):
    blocks: dict
    data: dict

    @property
    def code(self):
        return "".join(f"{name} {{\n{text}\n}}\n" for name, text in self.blocks.items())


def random_case(seed, without=()):
    """No form is used that has one of the words `without`."""
    data = _random_data(seed // SEEDS_PER_DATA)
    return Case(_Writer(seed, data, without).blocks(), data)


def merged(cases):
    """One program that does the work of several with the same data."""
    blocks = {name: "\n".join(case.blocks[name] for case in cases) for name in cases[0].blocks}
    return Case(blocks | {"data": _DATA}, cases[0].data)


def _random_data(seed):
    draw = np.random.default_rng(seed)
    N, J, K = (60, 35, 90, 7, 48, 1, 70, 0)[seed % 8], *map(int, draw.integers(2, 5, 2))
    ints = {"g": (1, J + 1), "h": (1, 3), "hit": (0, 2), "count": (0, 4)}
    reals = {"x": N, "y": N, "X": (N, K), "weights": K, "grid": (J, K)}
    return {
        **dict(zip("NJKZ", (N, J, K, 0), strict=True)),
        "flag": int(draw.integers(2)),
        "level": draw.normal(),
        **{name: draw.integers(*ends, N) for name, ends in ints.items()},
        **{name: draw.normal(size=shape) for name, shape in reals.items()},
        "dose": draw.choice([0.0, 0.5, 1.0], N),
        "w": draw.choice([0.5, 2.0], N),
        "D": draw.normal(size=(3, K))[draw.integers(3, size=N)],
        "tally": draw.integers(-3, 4, J),
    }


def _members(type_):
    kind, *sizes = type_.split()
    return [member.format(*sizes) for member in _MEMBERS.get(kind, ())]


def _spelled(type_, sized=True):
    words, dims = type_.split(), []
    while words[0] == "array":
        dims.append(words[1])
        words = words[2:]
    if members := _members(" ".join(words)):
        element = f"tuple({', '.join(_spelled(member, sized) for member in members)})"
    else:
        element = words[0] + (f"[{', '.join(words[1:])}]" if sized and words[1:] else "")
    return f"array[{','.join(dims) if sized else ',' * (len(dims) - 1)}] {element}" if dims else element


class _NoPlace(Exception):
    pass


class _Writer:
    def __init__(self, seed, data, without):
        self.without = tuple(without)
        self.random, self.seed, self.names = random.Random(seed), seed, 0
        self.extents = {name: data[name] for name in "JKZ"} | {"2": 2, "3": 3}
        self.functions = []  # Each one's name, argument types and result type.
        self.types, self.mutable, self.counters = {}, [], {}
        self.adds_terms = self.adds_jacobians = self.in_loop = False
        self.result = None

    def chance(self, probability):
        return self.random.random() < probability

    def pick(self, *choices):
        return self.random.choice([c for c in choices if not any(word in str(c) for word in self.without)])

    def name(self, stem):
        self.names += 1
        return f"{stem}{self.seed}_{self.names}"

    @contextmanager
    def scope(self, **settings):
        copies = {"types": dict(self.types), "mutable": list(self.mutable), "counters": dict(self.counters)}
        before = {name: getattr(self, name) for name in copies | settings}
        vars(self).update(copies | settings)
        try:
            yield before
        finally:
            vars(self).update(before)

    def sizes(self):
        return {"k": self.pick(*"KKKJ23Z"), "p": self.pick(*"KKKJ23")}

    def sized(self, type_, sizes):
        return " ".join(sizes.get(word, word) for word in type_.split())

    def any_type(self):
        return self.sized(self.pick(*forms.TYPES), self.sizes())

    def fill(self, form, depth, sizes=None):
        sizes = self.sizes() | (sizes or {})

        def hole(match):
            type_ = self.sized(match[2], sizes)
            if match[1] == "$":
                return self.expression(type_, depth)
            if (place := self.place(type_, self.mutable, 1)) is None:
                raise _NoPlace
            return place

        return _HOLE.sub(hole, form)

    def index(self, size, depth):
        counters = [name for name, extent in self.counters.items() if extent == size]
        if counters and self.chance(0.8):
            return self.pick("{}", "{}", "{}", f"({size} + 1 - {{}})", "max({} - 1, 1)").format(
                self.pick(*counters)
            )
        if depth > 0 and self.chance(0.25):
            return f"(1 + abs({self.expression('int', depth - 1)}) % {size})"
        return self.pick(size, str(self.random.randint(1, self.extents[size])))

    def selector(self, count, size, depth):
        """What takes `count` elements of `size`."""
        wanted, extent = self.extents[count], self.extents[size]
        if count == size and self.chance(0.5):
            return self.pick(":", "1:", f":{size}")
        if not wanted:
            return self.pick("2:1", "1:Z")
        if wanted <= extent and self.chance(0.6):
            skipped = self.random.randint(0, extent - wanted)
            return f"({skipped} + 1):({skipped} + {count})"
        return "{" + ", ".join(self.index(size, depth) for _ in range(wanted)) + "}"

    def part(self, text, have, want, depth):
        """A part of `text` that has the wanted type, if there is one."""
        (kind, *sizes), (wanted, *counts) = have.split(), want.split()
        if have == want and (not sizes or kind in _MEMBERS or self.chance(0.7) or "Z" in sizes):
            return text
        if members := _members(have):
            parts = (self.part(f"{text}.{i}", member, want, depth) for i, member in enumerate(members, 1))
            return next(filter(None, parts), None)
        if not sizes or "Z" in sizes:
            return None

        def indexed(*counts):
            chosen = zip(counts, sizes, strict=False)
            items = (self.selector(n, size, depth) if n else self.index(size, depth) for n, size in chosen)
            return f"{text}[{', '.join(items)}]"

        if kind == "array":
            if wanted == "array" and counts[1:] == sizes[1:]:
                return indexed(counts[0])
            if wanted == "array" and counts[1:] == ["real"] and sizes[1] == "vector":
                return f"{indexed(counts[0])[:-1]}, {self.index(sizes[2], depth)}]"
            return self.part(indexed(None), " ".join(sizes[1:]), want, depth)
        if kind == wanted:
            return indexed(*counts)
        if wanted == ("complex" if kind == "complex_vector" else "real"):
            return indexed(*[None] * len(sizes))
        if kind == "matrix" and wanted in ("vector", "row_vector"):
            return indexed(counts[0], None) if wanted == "vector" else indexed(None, counts[0])
        return None

    def place(self, type_, names, depth):
        # Recent variables come first more often, so that statements build on each other.
        order = sorted(enumerate(names), key=lambda pair: -(pair[0] + 2) * self.random.random())
        return next(filter(None, (self.part_of(name, type_, depth) for _, name in order)), None)

    def part_of(self, name, type_, depth):
        # Stan does not let an index on the left read the variable that is assigned to.
        with self.scope(types={other: self.types[other] for other in self.types if other != name}) as before:
            return self.part(name, before["types"][name], type_, depth)

    def call(self, function, depth):
        name, types, _ = function
        arguments = [self.expression(type_, depth) for type_ in types]
        if name.endswith("_lpdf"):
            return f"{name}({arguments[0]} | {', '.join([*arguments[1:], 'J, K, Z'])})"
        return f"{name}({', '.join([*arguments, 'J, K, Z'])})"

    def expression(self, type_, depth):
        kind, *sizes = type_.split()
        if kind in self.extents:
            return kind
        if kind == "index":
            return self.index(sizes[0], depth)
        if kind in ("lower", "upper"):
            return self.fill(self.pick("0", "(-$(positive))") if kind == "lower" else "($(positive))", 0)
        if kind in ("bool", "positive", "chance"):
            if depth < 0 and kind == "bool":
                return self.fill(self.pick("($(real) > 0.137)", "($(int) > 1)"), depth)
            return self.fill(self.pick(*forms.EXPRESSIONS[kind]), depth - 1)
        is_leaf = (depth <= 0 or self.chance(0.2)) and self.chance(0.92)
        if is_leaf and (place := self.place(type_, self.types, depth)):
            return place
        if depth > 0:
            callable_ = [f for f in self.functions if f[2] == type_]
            if callable_ and self.chance(0.2):
                return self.call(self.pick(*callable_), depth - 1)
            if self.chance(0.08):
                return self.fill(f"($(bool) ? $({type_}) : $({type_}))", depth - 1)
            if kind in forms.EXPRESSIONS:
                form = self.pick(*forms.EXPRESSIONS[kind])
                return self.fill(form, depth - 1, dict(zip("nm", sizes, strict=False)))
        return self.literal(type_, depth - 1)

    def literal(self, type_, depth):
        kind, *sizes = type_.split()
        if members := _members(type_):
            return f"({', '.join(self.expression(member, depth) for member in members)})"
        if not sizes:
            real = f"({self.random.uniform(-1.5, 1.5):.2f})"
            return {"int": f"({self.random.randint(-2, 4)})", "real": real, "complex": f"({real} + 0.4i)"}[
                kind
            ]
        count = self.extents[sizes[0]]
        if kind == "matrix":
            return self.fill(f"($(vector {sizes[0]}) * $(row_vector {sizes[1]}))", depth)
        if kind == "complex_vector":
            return self.fill(f"to_complex($(vector {sizes[0]}), $(real))", depth)
        if kind == "array":
            element = " ".join(sizes[1:])
            if not count or (sizes[1] not in _MEMBERS and self.chance(0.3)):
                return f"rep_array({self.expression(element, depth)}, {sizes[0]})"
            return "{" + ", ".join(self.expression(element, depth) for _ in range(count)) + "}"
        if not count:
            return f"rep_{kind}(0.5, Z)"
        return f"[{', '.join(self.expression('real', depth) for _ in range(count))}]" + "'" * (
            kind == "vector"
        )

    def declaration(self, type_=None):
        type_, name = type_ or self.any_type(), self.name("v")
        kind, *sizes = type_.split()
        if kind in ("vector", "array") and self.chance(0.4):
            counter = self.name("i")
            with self.counting(counter, sizes[0]):
                element = self.expression(" ".join(sizes[1:]) or "real", 2)
            text = (
                f"{_spelled(type_)} {name};\nfor ({counter} in 1:{sizes[0]}) {name}[{counter}] = {element};"
            )
        else:
            text = f"{_spelled(type_)} {name} = {self.expression(type_, 2)};"
        self.types[name] = type_
        self.mutable.append(name)
        return text

    def counting(self, counter, size):
        return self.scope(types=self.types | {counter: "int"}, counters=self.counters | {counter: size})

    def assignment(self):
        name = self.random.choice(self.mutable)
        if self.chance(0.5):
            return self.fill(self.pick(*forms.STATEMENTS), 2)
        for type_ in (self.any_type(), self.any_type(), self.any_type(), self.types[name]):
            if place := self.part_of(name, type_, 1):
                break
        others = [other for other in self.mutable if other != name and self.types[other] == self.types[name]]
        if others and "tuple" not in self.without and self.chance(0.2):
            return f"({name}, {others[0]}) = ({others[0]}, {self.expression(self.types[name], 1)});"
        # Half the time the right side reads only the variable that is assigned to.
        with self.scope(types={name: self.types[name]} if self.chance(0.5) else self.types):
            return f"{place} = {self.expression(type_, self.pick(0, 1, 2))};"

    def body(self, depth, count=None):
        with self.scope():
            return "{\n" + self.statements(depth, count or self.pick(1, 2, 2, 3)) + "\n}"

    def statements(self, depth, count):
        return "\n".join(self.statement(depth) for _ in range(count))

    def loop(self, depth):
        counter, size = self.name("i"), self.sizes()["k"]
        containers = [name for name, type_ in self.types.items() if type_.startswith(_ITERABLE)]
        with self.scope(in_loop=True):
            if containers and self.chance(0.15):
                container = self.random.choice(containers)
                kind, _, *rest = self.types[container].split()
                self.types[counter] = " ".join(rest) if kind == "array" else "real"
                return f"for ({counter} in {container}) {self.body(depth)}"
            condition, end = self.expression("bool", 1), self.expression("int", 0)
            with self.counting(counter, size):
                body = self.body(depth)
        if self.chance(0.2):
            heading = f"while ({counter} < {size} && ({counter} == 0 || {condition}))"
            return f"{{ int {counter} = 0; {heading} {{ {counter} += 1; {body} }} }}"
        return f"for ({counter} in {self.pick(1, 1, 1, 2)}:{self.pick(size, size, f'min({size}, {end})')}) {body}"

    def jump(self):
        jumps = ["break;", "continue;"] * self.in_loop
        if self.result:
            jumps.append("return;" if self.result == "void" else f"return {self.expression(self.result, 1)};")
        if not jumps:
            return self.fill('if ($(real) > 1e9) reject("too large: ", $(vector k));', 0)
        return f"if ({self.expression('bool', 1)}) {{ {self.body(0, 1) * self.chance(0.3)} {self.pick(*jumps)} }}"

    def term(self):
        if self.adds_jacobians:
            helpers = [f for f in self.functions if f[0].endswith("_jacobian")]
            if helpers and self.chance(0.5):
                return f"{self.call(self.pick(*helpers), 1)};"
            return self.fill(self.pick("jacobian += $(real);", "jacobian += $(vector k);"), 2)
        helpers = [f for f in self.functions if f[0].endswith(("_lp", "_lpdf"))]
        if not helpers or self.chance(0.7):
            form = self.pick(*forms.TERMS)
            return self.fill(form.replace("_lupdf", "_lpdf") if self.result else form, 2)
        name, types, _ = helper = self.pick(*helpers)
        if name.endswith("_lp"):
            return f"{self.call(helper, 1)};"
        variate, *arguments = (self.expression(type_, 1) for type_ in types)
        return f"{variate} ~ {name.removesuffix('_lpdf')}({', '.join([*arguments, 'J, K, Z'])});"

    def statement(self, depth):
        while True:
            kind = self.pick(
                *["declaration", "jump", "term", "term"], *["assignment"] * 4, *["loop", "if"] * depth
            )
            try:
                if kind == "loop":
                    return self.loop(depth - 1)
                if kind == "if":
                    text = f"if ({self.expression('bool', 2)}) {self.body(depth - 1)}"
                    return f"{text} else {self.body(depth - 1)}" if self.chance(0.5) else text
                allowed = {
                    "term": self.adds_terms or self.adds_jacobians,
                    "assignment": self.mutable,
                    "jump": self.in_loop or self.result or self.chance(0.2),
                }
                if allowed.get(kind, True):
                    return getattr(self, kind)()
            except _NoPlace:
                continue

    def weighed(self, text, type_):
        """A real that depends on each element in its own way."""
        kind, *sizes = type_.split()
        if members := _members(type_):
            return " - ".join(self.weighed(f"{text}.{i}", member) for i, member in enumerate(members, 1))
        if kind == "array" and sizes[1] not in ("real", "int"):
            items = range(1, self.extents[sizes[0]] + 1)
            return (
                " + ".join(f"0.{i} * ({self.weighed(f'{text}[{i}]', ' '.join(sizes[1:]))})" for i in items)
                or "0"
            )
        if kind.startswith("complex"):
            return self.weighed(
                f"(get_real({text}) - 0.6 * get_imag({text}))", "vector K" if sizes else "real"
            )
        return f"sum(cumulative_sum(sin(to_vector({text}))))" if sizes else f"sin({text})"

    def function(self):
        suffix = self.pick("", "", "", "recursive", "_lp", "_lpdf", "_jacobian")
        result = {"_lp": "void", "_jacobian": "void", "_lpdf": "real"}.get(suffix) or self.pick(
            "real", "vector K", self.any_type()
        )
        types = [self.pick("real", "vector K"), *(self.any_type() for _ in range(self.pick(0, 1, 2)))]
        name = self.name("f") + suffix
        plain = [f for f in self.functions if f[0][-1].isdigit()]
        if not suffix and len(plain) == 1 and plain[0][1][0] != types[0]:
            name = plain[0][0]
        if suffix == "recursive":
            types = ["index 3", *types]
        arguments = {self.name("a"): type_.replace("index 3", "int") for type_ in types}
        terms = {"adds_terms": suffix == "_lp", "adds_jacobians": suffix == "_jacobian"}
        with self.scope(types=dict(arguments), mutable=[], result=result, **terms):
            lines = [self.declaration(result if result != "void" else None), self.statements(2, 2)]
            own = self.mutable[0]
            if suffix == "recursive":
                again = ", ".join(
                    [f"{next(iter(arguments))} - 1", *(self.expression(t, 1) for t in types[1:])]
                )
                lines.append(f"if ({next(iter(arguments))} > 1) {own} = {name}({again}, J, K, Z);")
                lines.append(self.statement(0))
            if suffix == "_lpdf":
                lines.append(
                    self.fill(f"return {own} + normal_lupdf($(vector K) | $(real), $(positive));", 1)
                )
            else:
                lines.append(self.term() if result == "void" else f"return {own};")
        self.functions.append((name, types, None if result == "void" else result))
        heading = ", ".join(f"{_spelled(type_, False)} {argument}" for argument, type_ in arguments.items())
        return (
            f"{_spelled(result, False)} {name}({heading}, int J, int K, int Z) {{\n"
            + "\n".join(lines)
            + "\n}"
        )

    def parameter(self):
        (form, type_), sizes, name = self.pick(*forms.PARAMETERS), self.sizes(), self.name("p")
        text = f"{self.fill(form, 0, sizes)} {name};"
        self.types[name] = self.sized(type_, sizes)
        return text

    def likelihood(self, names):
        terms = self.random.sample(forms.PREDICTORS, self.pick(1, 2, 2, 3))
        mean, mu = " + ".join(terms), self.name("mu")
        in_loop = self.chance(0.6)
        form = self.pick(*forms.LIKELIHOODS, *forms.ROW_LIKELIHOODS * in_loop)
        before = self.pick("", "", "", "vector", "loop", "steps")
        if before == "vector":
            before = f"vector[N] {mu} = {mean.replace('#', '')} + rep_vector(0, N);"
        elif before == "loop":
            before = f"vector[N] {mu}; for (n in 1:N) {mu}[n] = {mean.replace('#', '[n]')};"
        elif before == "steps":
            steps = (self.pick("{0} += {1};", "for (n in 1:N) {0}[n] += {2};") for _ in terms)
            before = f"vector[N] {mu} = rep_vector(0, N); " + " ".join(
                step.format(mu, term.replace("#", ""), term.replace("#", "[n]"))
                for step, term in zip(steps, terms, strict=True)
            )
        if before and self.chance(0.25):
            before += self.pick(
                f"for (n in 2:N) {mu}[n] += 0.3 * {mu}[n - 1];",
                f"if (N > 1) {mu}[2:N] = {mu}[1:(N - 1)];",
                f"for (n in 1:N) if (hit[n]) {mu}[n] = tanh({mu}[n]);",
                f"target += sum(sin({mu}));",
            )
        text = form.replace("MEAN", f"{mu}#" if before else mean).replace("SCALE", self.pick(*forms.SCALES))
        text = text.replace("#", "[n]" * in_loop)
        if in_loop:
            text = f"for (n in {self.pick('1:N', '1:N', '1:N', '2:N', '1:(N - 1)')}) {text}"
            if "~" not in text and self.chance(0.5):
                text = f"real total = ALPHA; {text.replace('target', 'total')} target += 0.9 * total;"
        around = self.pick("", "", "", "", "if (flag)", "if (ALPHA > -0.5)", "for (again in 1:J)")
        return re.sub("|".join(names), lambda match: names[match[0]], f"{around} {{ {before}\n{text} }}")

    def block(self, declarations, statements, **settings):
        """Its variables stay in scope."""
        self.mutable = []
        types = [self.any_type() for _ in range(declarations)]
        if "adds_jacobians" in settings:  # Transformed parameters hold no ints.
            types = [type_.replace("int", "real").replace("nest", "pair") for type_ in types]
        lines = [self.declaration(type_) for type_ in types]
        with self.scope(**settings):
            return "\n".join([*lines, self.body(2, statements) if statements else ""])

    def blocks(self):
        """Odd seeds have mostly likelihoods, and even ones mostly arbitrary statements."""
        amount = 1 if self.seed % 2 else 2
        functions = "\n".join(self.function() for _ in range(self.random.randint(0, 2 * amount - 1)))
        self.types = dict(_DATA_TYPES)
        constants = self.block(amount - 1, amount - 1)
        regression = {"ALPHA": "real", "SLOPE": "real", "BETA": "vector K", "EFFECTS": "vector J"}
        names = {role: self.name(role.lower()) for role in (*regression, "SIGMA")}
        self.types |= {names[role]: type_ for role, type_ in regression.items()}
        parameters = [f"{_spelled(type_)} {names[role]};" for role, type_ in regression.items()]
        parameters += [f"real<lower=0> {names['SIGMA']};", *(self.parameter() for _ in range(amount))]
        derived = self.block(amount - 1, amount - 1, adds_jacobians="jacobian" not in self.without)
        with self.scope():
            model = [self.block(2 * amount - 1, 2 * amount - 1, adds_terms=True)]
            model += [self.likelihood(names) for _ in range(5 - 2 * amount)]
            used = list(self.types.items())[len(_DATA_TYPES) :]
            model += [f"target += {self.weighed(name, type_)};" for name, type_ in used if name[0] in "pv"]
        texts = constants, "\n".join(parameters), derived, "{\n" + "\n".join(model) + "\n}", self.block(2, 1)
        return {"functions": functions, "data": _DATA, **dict(zip(_BLOCKS, texts, strict=True))}
