"""What a comparison must know of a model: the event that its likelihood scores, and its prior's improper factors."""

import hashlib
from collections.abc import Iterator, Sequence

import numpy as np

from stanlite.library.entries import Distribution
from stanlite.numerics.digests import digest, rounded
from stanlite.observations import ImproperFactor, Observations, Scored, fingerprint
from stanlite.protocols import FloatArray
from stanlite.structure.graph import FactorGraph
from stanlite.structure.outcomes import Measure, Outcomes
from stanlite.structure.prior_mass import Improper
from stanlite.structure.roles import Roles
from stanlite.structure.tape.nodes import LEAVES, VARIES
from stanlite.structure.tape.probes import probe_points

_WORDS = {
    Measure.MASS: "mass",
    Measure.DENSITY: "density",
    Measure.INTERVAL: "interval",
    Measure.PART_OF_A_DENSITY: "density with a choice",
    Measure.MASS_GIVEN_TOTAL: "mass given their total",
    Measure.UNKNOWN: "hand-written term",
}


def observations_of(graph: FactorGraph, roles: Roles) -> Observations:
    outcomes = roles.outcomes[roles.outcomes.times != 0]
    places = np.where(outcomes.leaf < 0, graph.tape.size + outcomes.source, outcomes.leaf)
    scored = tuple(
        _scored(graph, roles, outcomes[outcomes.measure == measure.value], measure)
        for measure in Measure
        if (outcomes.measure == measure.value).any()
    )
    code = None if roles.log_excess is not None else _code_of(graph, roles)
    points = np.where(np.isfinite(outcomes.value), outcomes.value, outcomes.high)[
        np.argsort(places, kind="stable")
    ]
    return fingerprint([points], scored, roles.log_excess or 0.0, code)


def _scored(graph: FactorGraph, roles: Roles, outcomes: Outcomes, measure: Measure) -> Scored:
    """Each distinct value, with the number of times that it is scored."""
    values, ends = rounded(outcomes.value), np.nan_to_num(outcomes.high, posinf=1e308)
    if ends.any() or (outcomes.times != 1).any():
        distinct, at = np.unique(np.nan_to_num(values + 1j * rounded(ends)), return_inverse=True)
        times = np.bincount(at, outcomes.times)
    else:  # A plain sort of reals is far faster.
        distinct, times = np.unique(np.nan_to_num(values), return_counts=True)
    table = np.stack([distinct.real, distinct.imag, rounded(times.astype(float))])
    names = graph.names_of(outcomes.leaf[outcomes.leaf >= 0]) or graph.names_of(roles.data)
    return Scored(_WORDS[measure], names, float(outcomes.times.sum()), digest(table))


def _code_of(graph: FactorGraph, roles: Roles) -> str:
    """A digest of the text of the likelihood's factors, and of the fixed numbers that meet the outcomes in them.

    Predictors play no part, since they meet parameters first.
    """
    tape, terms, kinds = graph.tape, graph.terms, set()
    for site in terms.by_site(roles.is_likelihood):
        block = tape.block_of(terms.node[site[0]])
        span = graph.statement_of(site[0]) if block.op in LEAVES else block.site.span
        text = block.family.name if block.family else "".join(span.source.text[span.start : span.end].split())
        kinds.add(f"{block.op} {text} {terms.weight[site[0]] > 0}")
    is_reached = tape.descendants(roles.data)
    operands, _ = tape.edges(into=is_reached & graph.reaching(roles.is_likelihood))
    fixed = operands[~tape.has(operands, VARIES) & ~is_reached[operands]]
    values = tape.value[: tape.size][tape.ancestors_until(fixed, fixed[~tape.is_op(fixed, "group")])]
    kinds.add(digest(np.unique(rounded(values[~np.isnan(values)]))))
    return hashlib.sha256("\n".join(sorted(kinds)).encode("utf-8", "backslashreplace")).hexdigest()[:16]


def improper_factors(
    graph: FactorGraph, roles: Roles, improper: Sequence[Improper]
) -> tuple[ImproperFactor, ...]:
    """Each is moved while the parameters with proper priors rest at zero, as under a null model."""
    resting = []
    for is_zero in (True, False):
        point = probe_points(graph.tape, graph.parameters, np.zeros(1))
        low, high = (graph.tape.value[bounds] for bounds in roles.densities.bounds)
        is_plain = np.repeat(
            [not each.rank for each in graph.parameters], [each.ids.size for each in graph.parameters]
        )
        point[is_zero & is_plain.astype(bool) & (low <= 0) & (high >= 0)] = 0
        for each in improper:
            point[each.places, 0] = each.points[:, 0]
        resting.append(point)
    return tuple(factor for each in improper for factor in _factors(graph, roles, each, resting))


def _factors(
    graph: FactorGraph, roles: Roles, improper: Improper, resting: list[FloatArray]
) -> Iterator[ImproperFactor]:
    places, count = improper.places, improper.points.shape[1]
    outcomes, terms = roles.outcomes, roles.is_likelihood
    marks = np.cos(1e3 * np.arcsinh(np.nan_to_num(outcomes.value, posinf=0, neginf=0))) + 2
    # Past a few dozen, elements move together: that shows less, but only models with as many can match.
    sets = np.array_split(np.arange(len(places)), min(len(places), 48))
    found: dict[str, list[FloatArray]] = {"arguments": [], "likelihood": []}
    for point in resting:
        points: FloatArray = np.repeat(point, len(sets) * count, 1).reshape(len(point), len(sets), count)
        for number, own in enumerate(sets):
            points[places[own], number] = improper.points[own]
        points = points.reshape(len(point), -1)
        with np.errstate(all="ignore"):
            totals = (graph.terms.weight[terms] @ graph.at(graph.terms.value[terms], points)).reshape(
                len(sets), count
            )
            found["likelihood"].append(totals[:, 1:] - totals[:, :1])
            sketch = np.zeros((len(sets), count - 1))
            for block, where in graph.tape.by_block(outcomes.source):
                if not block.family:
                    sketch[:] = np.nan
                    continue
                for k in range(block.first_argument, len(block.operands)):
                    nodes = graph.argument(block, k)[outcomes.source[where] - block.start]
                    values = graph.at(nodes.ravel(), points).reshape(*nodes.shape, len(sets), count)
                    position = k - (isinstance(block.family, Distribution) and block.op == "window")
                    kind = (
                        1
                        + int(hashlib.sha256(f"{block.family.name} {position}".encode()).hexdigest()[:6], 16)
                        / 2**24
                    )
                    changes = np.arcsinh(values[..., 1:] - values[..., :1]).sum(1)
                    sketch += kind * np.tensordot(marks[where] * outcomes.times[where], changes, 1)
            found["arguments"].append(sketch)
    for number, own in enumerate(sets):
        usable = {
            key: [row[number] for row in rows if np.isfinite(row[number]).all() and row[number].any()]
            for key, rows in found.items()
        }
        shape = np.concatenate(
            [np.arctan(improper.ends[own]).sum(0), improper.shapes[own].sum(0), [len(own)]]
        )
        yield ImproperFactor(
            graph.names_of(graph.elements[places[own]])[0],
            tuple(shape.tolist()),
            *(tuple(usable[key][0].tolist()) if usable[key] else () for key in ("arguments", "likelihood")),
        )
