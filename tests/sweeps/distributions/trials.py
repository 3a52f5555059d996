"""The calls that the sweep makes. Names and signatures come from stanc, not from our table."""

import itertools
import math
import re
from dataclasses import dataclass
from functools import cache

import numpy as np

from stanlite.library.table import univariate_distributions
from tests.support.stanc import stanc_signatures
from tests.sweeps.distributions.examples import EXAMPLES

SUFFIX = re.compile(r"_(lpdf|lpmf|cdf|lcdf|lccdf|lcdf_unnorm|lccdf_unnorm)$")
INF, NAN = math.inf, math.nan
REAL_LADDER = (
    NAN,
    -INF,
    -1e3,
    -40.0,
    -9.0,
    -1.0,
    0.0,
    1e-8,
    1e-3,
    0.5,
    1 - 1e-8,
    1.0,
    2.0,
    9.0,
    40.0,
    1e3,
    1e6,
    INF,
)
SHORT_LADDER = (NAN, -INF, -40.0, -1.0, 0.0, 1e-3, 1.0, 40.0, INF)
INT_LADDER = (-1, 0, 1, 2, 5, 40, 1000)
# Truncation, and the checks of a density that is dropped whole, are one rule for all distributions.
_IN_DEPTH = ("normal_lpdf", "poisson_lpmf")


@dataclass(frozen=True)
class Form:
    """A statement. `style` is full, unnormalised, tilde, or a truncation with `{}` for each bound."""

    name: str
    style: str
    types: tuple[str, ...]
    varying: tuple[bool, ...]

    @property
    def family(self):
        return SUFFIX.sub("", self.name)

    @property
    def variables(self):
        return [
            f"{'p' if varies else 'd'}{index}_{kind.replace('[] ', '_')}"
            for index, (kind, varies) in enumerate(zip(self.types, self.varying, strict=True))
        ]

    @property
    def statement(self):
        first, *rest = self.variables
        if self.style in ("full", "unnormalised"):
            name = self.name if self.style == "full" else self.name.replace("_lp", "_lup")
            bar = ", " if name.endswith("unnorm") else " | " * bool(rest)
            return f"target += {name}({first}{bar}{', '.join(rest)});"
        count = len(rest) - self.style.count("{}")
        bounds = "" if self.style == "tilde" else self.style.format(*rest[count:])
        return f"{first} ~ {self.family}({', '.join(rest[:count])}) {bounds};"


@dataclass(frozen=True, eq=False)
class Trial:
    form: Form
    values: tuple[np.ndarray, ...]
    ordinary: bool = False

    def __str__(self):
        return f"{self.form.statement} at {', '.join(str(value.tolist()) for value in self.values)}"


def names():
    return sorted(
        name
        for name in stanc_signatures()
        if SUFFIX.search(name) and not name.startswith(("hmm_", "laplace_"))
    )


def rank(kind):
    return kind.count("[]") + ("vector" in kind) + 2 * ("matrix" in kind)


@cache
def _signatures(name):
    return sorted(tuple(text[1 : text.index(")")].split(", ")) for text in stanc_signatures()[name])


def _shaped(values, types):
    """An example has the most dimensions that its argument takes; fewer take its first element."""
    arrays = [
        np.array(value, int if "int" in kind else float) for value, kind in zip(values, types, strict=True)
    ]
    return tuple(
        np.array(array[(0,) * (array.ndim - rank(kind))]) for array, kind in zip(arrays, types, strict=True)
    )


def _mixes(types):
    """Which arguments are parameters, from all to none."""
    return list(itertools.product(*((False,) if "int" in kind else (True, False) for kind in types)))


def _with(values, index, changed):
    return (*values[:index], np.array(changed), *values[index + 1 :])


def _one_changed(values, ladder, ties=True):
    """Each argument in turn takes tail, boundary and invalid values: in a container, at either end."""
    scalars = [value for value in values if ties and not value.ndim]
    for index, value in enumerate(values):
        steps = INT_LADDER if value.dtype == int else ladder
        others = [other.item() for other in scalars if other.dtype == value.dtype and not value.ndim]
        for step in dict.fromkeys((*steps, *others)):
            for place in (0, 1, -1) if value.ndim == 2 else (-1,):
                changed = value.copy()
                changed.flat[place] = step
                yield _with(values, index, changed)


def _corners(values, ladder):
    """The variate and one parameter, both at an end of their ranges."""
    discrete = values[0].dtype == int
    ends = (0, 1, *(v.item() for v in values[1:2] if v.dtype == int)) if discrete else (0.0, 1.0)
    for end, index in itertools.product(ends, range(1, len(values))):
        for step in (0,) if values[index].dtype == int else set(ladder) & {0.0, 1.0, 2.0, INF}:
            yield _with(_with(values, 0, end), index, step)


def _cut(values, kept):
    """Each size in turn becomes `kept`, in all the arguments that have it."""
    for size in sorted({size for value in values for size in value.shape}):
        yield tuple(
            np.array(value[tuple(slice(kept if extent == size else None) for extent in value.shape)])
            for value in values
        )


def _resized(values):
    """Containers of one element, and sizes that do not match."""
    yield from _cut(values, 1)
    for index, value in enumerate(values):
        for axis in range(value.ndim):
            yield _with(values, index, np.delete(value, -1, axis))


def _rescaled(values):
    for (index, value), factor in itertools.product(enumerate(values), (1e-4, 30.0, 1e4)):
        if value.ndim and value.dtype == float:
            yield _with(values, index, value * factor)


def _spread(example):
    """Three ordinary values of each argument."""
    return [
        [value, value + (index > 0 or value > 1), value]
        if isinstance(value, int)
        else [value, value * (1.1 + 0.03 * index), value * (0.93 - 0.02 * index)]
        for index, value in enumerate(example)
    ]


def _scattered(example):
    """Within a factor of three of the example, to meet more of Stan's approximations. Some are invalid."""
    for factors in 3 ** np.random.default_rng(1).uniform(-1, 1, (12, len(example))):
        yield [x * factor if isinstance(x, float) else x for x, factor in zip(example, factors, strict=True)]


def _dropping(name, types, values):
    """`~` with each mix of data and parameters, and `_lupdf` as a likelihood."""
    mixes = _mixes(types)
    if "matrix" in types and "glm" not in name and len(mixes) > 8:
        # These need CmdStan. It keeps a term if any of its arguments varies, so one at a time shows all.
        mixes = [mix for mix in mixes if sum(mix) <= 1 or mix == mixes[0]]
    yield from (Trial(Form(name, "tilde", types, mix), values, ordinary=True) for mix in mixes)
    yield Trial(Form(name, "unnormalised", types, (False, *mixes[0][1:])), values, ordinary=True)


def _empty(name, types, values):
    """As data, since only CmdStan takes these, and derivatives are most of its compile time."""
    form = Form(name, "full", types, (False,) * len(types))
    for at in _cut(values, 0):
        yield Trial(form, at)
        for index, value in enumerate(at):
            if not value.ndim:
                yield Trial(form, _with(at, index, -1 if value.dtype == int else NAN))


def _univariate(name, example):
    scalars = tuple("int" if isinstance(value, int) else "real" for value in example)
    kinds = itertools.cycle(("vector", "array[] real", "row_vector"))
    containers = tuple("array[] int" if kind == "int" else next(kinds) for kind in scalars)
    sample = (containers[0], *scalars[1:])
    if containers not in _signatures(name):
        containers = sample = scalars
    spread, every = _spread(example), _mixes(scalars)[0]
    # Past these, Stan's series for this CDF takes seconds and then gives up.
    ladder = (NAN, -1.0, 0.0, 9.0, 40.0, INF) if re.match("beta_neg.*cdf", name) else REAL_LADDER

    form, values = Form(name, "full", scalars, every), _shaped(spread, scalars)
    for column in zip(*spread, strict=True):
        yield Trial(form, _shaped(column, scalars), ordinary=True)
    if form.family not in ("beta_neg_binomial", "skew_normal"):  # Stan or mpmath is too slow.
        yield from (Trial(form, _shaped(at, scalars), ordinary=True) for at in _scattered(example))
    if form.family == "von_mises":  # From a concentration of 50, Stan's CDF is a normal one.
        yield Trial(form, _shaped((0.5, 0.4, 60.0), scalars), ordinary=True)
    yield from (Trial(form, at) for at in (*_one_changed(values, ladder), *_corners(values, ladder)))

    form, values = Form(name, "full", containers, every), _shaped(spread, containers)
    yield Trial(form, values, ordinary=True)
    yield from (Trial(form, at) for at in _resized(values))

    values = _shaped(spread, sample)
    yield from _empty(name, sample, values)
    if name.endswith(("lpdf", "lpmf")):
        yield from _dropping(name, sample, values)
        form = Form(name, "tilde", sample, (False, *every[1:]))
        yield from (Trial(form, at) for at in _one_changed(values, SHORT_LADDER))
        if f"{form.family}_lcdf" in stanc_signatures():
            yield from _truncated(name, spread, [scalars, sample, containers, (scalars[0], *containers[1:])])
        if name in _IN_DEPTH:
            form = Form(name, "tilde", sample, (False,) * len(sample))
            yield from (Trial(form, at) for at in _one_changed(values, SHORT_LADDER))


def _truncated(name, spread, shapes):
    low, high = min(spread[0]), max(spread[0])
    discrete = isinstance(low, int)
    wide = (low - (low > 0), high + 1) if discrete else (0.85 * low, 1.2 * high)
    others = [(low, high), (high + 1, high + 2), (low - 2, low - 1)]
    others += [(0, high + 40)] if discrete else [(0.0, INF), (-INF, 1.0)]
    styles = (("T[{}, {}]", slice(2)), ("T[{}, ]", slice(1)), ("T[, {}]", slice(1, 2)))
    cases = itertools.product(styles, shapes) if name in _IN_DEPTH else zip(styles[:2], shapes, strict=False)
    for (style, ends), shape in cases:
        types = shape + ("int" if discrete else "real",) * len(wide[ends])
        varying = _mixes(types)[0]
        if shape == shapes[1]:  # As a likelihood: the variates and the bounds are data.
            varying = tuple(varies and 0 < at < len(shape) for at, varies in enumerate(varying))
        form = Form(name, style, types, varying)
        values = _shaped([*spread, *wide[ends]], types)
        yield Trial(form, values, ordinary=True)
        yield from (Trial(form, _shaped([*spread, *pair[ends]], types)) for pair in others)
        if name in _IN_DEPTH:
            yield from (Trial(form, at) for at in (*_cut(values, 1), *_cut(values, 0)))


def _multivariate(name, example):
    """Two signatures get all trials: those with the most and the fewest dimensions."""
    signatures = [types for types in _signatures(name) if "glm" in name or "row_vector" not in str(types)]
    signatures.sort(key=lambda types: -sum(map(rank, types)))
    for types in signatures:
        form, values = Form(name, "full", types, _mixes(types)[0]), _shaped(example, types)
        yield Trial(form, values, ordinary=True)
        yield from (Trial(form, at) for at in _resized(values))
        if types in (signatures[0], signatures[-1]):
            yield from (Trial(form, at) for at in (*_one_changed(values, SHORT_LADDER), *_rescaled(values)))
        if types == signatures[0]:
            yield from (*_dropping(name, types, values), *_empty(name, types, values))
        elif types == signatures[-1]:
            yield Trial(Form(name, "tilde", types, (False, *form.varying[1:])), values, ordinary=True)


def _wiener(name):
    """The forms with variation between trials, and the CDFs. Stan integrates these, slowly in the tails."""
    example = EXAMPLES["wiener"]
    for count in (6, 9) if name == "wiener_lpdf" else (5, 9):
        types = ("real",) * count
        varying = tuple(at < 8 for at in range(count))  # The last of nine is a precision.
        form, values = Form(name, "full", types, varying), _shaped(example[:count], types)
        yield Trial(form, values, ordinary=True)
        ladder = (NAN, -1.0) if count == 9 else SHORT_LADDER
        yield from (Trial(form, (*at, *values[8:])) for at in _one_changed(values[:8], ladder, ties=False))


def trials(name):
    family = SUFFIX.sub("", name)
    if family == "wiener":
        yield from _wiener(name)
    elif family in EXAMPLES:
        yield from _multivariate(name, EXAMPLES[family])
    if family in univariate_distributions() and not name.endswith("unnorm"):
        yield from _univariate(name, univariate_distributions()[family].example)
