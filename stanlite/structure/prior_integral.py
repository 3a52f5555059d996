"""Integrate the prior, one element or structured value at a time.

If each has one density, and none depends on itself through others, they can be integrated from the leaves
up. Each leaves a log mass behind. What then remains of the log prior must be a constant.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from enum import Enum
from graphlib import CycleError, TopologicalSorter

from stanlite.library.entries import Distribution
from stanlite.library.table import univariate_distributions
from stanlite.structure.changes_of_variable import change_of_variable
from stanlite.structure.closed_masses import NATIVE_DENSITIES, IntervalMasses, flat_log_mass, support
from stanlite.structure.flows import listed, place_of
from stanlite.structure.prior_support import Assumption, Support, restricted_arguments
from stanlite.structure.symbolic_densities import Group, PriorTerms
from stanlite.structure.symbols import INF, Intervals, Scalar, Sum, Symbol, elements_in

_ORDERED = ("ordered", "positive_ordered")
_ELEMENT_RANGES = {
    **dict.fromkeys(("positive_ordered",), (0.0, INF)),
    **dict.fromkeys(("simplex",), (0.0, 1.0)),
    **dict.fromkeys(("unit_vector", "corr_matrix", "cholesky_factor_corr"), (-1.0, 1.0)),
}


class MassStatus(Enum):
    EXACT = "exact"
    NO_CLOSED_FORM = "no closed form"  # Proper as far as can be told: an estimate would be meaningful.
    IMPROPER = "improper"
    IN_DOUBT = "in doubt"


@dataclass(frozen=True, slots=True)
class Integral:
    status: MassStatus
    log_mass: float | None
    notes: tuple[str, ...]
    corrected: tuple[str, ...] = ()  # Parameters whose own factor is not 1.
    improper: tuple[str, ...] = ()
    unproven: frozenset[str] = frozenset()  # Variables whose constraints may or may not hold.
    assumptions: tuple[Assumption, ...] = ()
    doubled: frozenset[str] | None = None  # Parameters with two densities for one element, if that is known.


def integrate(terms: PriorTerms, unseen: Collection[str]) -> Integral:
    return _Integration(terms, unseen).run()


def _family(density: Symbol) -> Distribution:
    return univariate_distributions()[density.label]


class _Integration:
    def __init__(self, terms: PriorTerms, unseen: Collection[str]) -> None:
        self.terms, self.total, self.formulas = terms, terms.total, terms.operations.formulas
        self.unseen = unseen
        self.group_of = {element: group for group in terms.groups for element in group.elements}
        self.open = {
            element for element in terms.bounds if element.label not in unseen
        }  # Not yet integrated.
        self.bounds = dict(terms.bounds)
        self.position = {element: i for i, element in enumerate(terms.bounds)}
        for element, group in self.group_of.items():
            self.bounds[element] = _ELEMENT_RANGES.get(group.keyword, (-INF, INF))
        self.densities = [s for s, weight in self.total.weights.items() if s.op == "density" and weight == 1]
        self.own: dict[Symbol, Symbol] = {}  # The first univariate density of each element.
        for density in self.densities:
            variate = density.args[0]
            if density not in terms.joints and isinstance(variate, Symbol) and variate in self.open:
                self.own.setdefault(variate, density)
        self.parents: dict[Symbol, Sequence[Scalar]] = {}
        self.corrections: dict[tuple[str, str], float] = defaultdict(float)
        self.obstacles: list[str] = []
        self.narrow_to_valid_arguments()
        limits = {element: [ends] for element, ends in self.bounds.items()}
        for element, density in self.own.items():
            limits[element] += [support(_family(density), density.args[1:])]
            limits[element] += [terms.truncations.get(density, (-INF, INF))]
        self.intervals = Intervals(self.formulas, limits)
        self.masses = IntervalMasses(terms.operations, self.intervals)
        self.support = Support(terms, self.densities, limits, self.masses)

    def run(self) -> Integral:
        for symbol, weight in list(self.total.weights.items()):
            if (simpler := self.masses.simplified(symbol)) is not symbol:
                self.total.add(symbol, -weight)
                self.total.add(simpler, weight, self.total.spans[symbol])
        for density, (low, high) in self.terms.truncations.items():
            self.total.add(
                self.masses.between(_family(density), density.args[1:], low, high), -1, density.span
            )
        self.integrate_joints()
        for group in self.terms.groups:
            self.integrate_group(group)
        for element, density in self.own.items():
            if element in self.open and element not in self.group_of:
                self.integrate_density(element, density, *self.bounds[element], "its bounds")
        self.integrate_transformed()
        written = [symbol for symbol in self.total.weights if self.total.spans[symbol].end]
        flat = self.integrate_flat(written)
        # What is left of its children's masses may yet hold a flat element in.
        held = elements_in(set(self.total.weights).difference(written))
        if improper := tuple(sorted({element.label for element in flat if element not in held})):
            note = f"the prior is improper: it has infinite mass in {listed(improper)}"
            return Integral(MassStatus.IMPROPER, None, (note,), improper=improper)
        if flat:
            note = f"the prior may be improper: {listed({e.label for e in flat})} is flat and unbounded"
            return Integral(MassStatus.IN_DOUBT, None, (note,))
        return self.conclusion()

    def conclusion(self) -> Integral:
        left = self.total.weights
        if any(element.label in self.unseen for element in elements_in(left)):
            note = "the prior's mass depends on unseen observations"
            return Integral(MassStatus.IN_DOUBT, None, (note,))
        self.obstacles += self.support.obstacles
        for symbol in left:
            names, span = (
                listed({element.label for element in elements_in([symbol])}),
                self.total.spans[symbol],
            )
            if span.end:
                self.obstacles.append(
                    f"{place_of(span)}: this term in {names} is not part of a normalised density"
                )
            else:
                self.obstacles.append(
                    f"the mass within declared bounds has no formula; it depends on {names or 'data'}"
                )
        if self.open and not self.obstacles:
            self.obstacles.append(
                f"{listed({element.label for element in self.open})} has no density of its own"
            )
        if not self.obstacles and (cycle := self.cycle()):
            self.obstacles.append(f"the priors of {listed(cycle)} depend on one another in a circle")
        if self.obstacles:
            reasons = list(dict.fromkeys(self.obstacles))[:4]
            return Integral(
                MassStatus.NO_CLOSED_FORM,
                None,
                tuple(f"the prior's mass has no closed form: {r}" for r in reasons),
                doubled=self.doubled(),
            )
        log_mass = self.total.constant
        if not math.isfinite(log_mass):
            return Integral(MassStatus.IN_DOUBT, None, (f"the prior's log mass comes out as {log_mass}",))
        changes = {key: value for key, value in self.corrections.items() if abs(value) > 1e-12}
        notes = [f"`{name}`: log mass {value:.6g} from {cause}" for (name, cause), value in changes.items()]
        if abs(written := log_mass - sum(changes.values())) > 1e-9:
            notes.append(f"log mass {written:.6g} from constants, `T[,]` or changes of variable")
        log_mass = 0.0 if abs(log_mass) < 1e-12 else log_mass
        corrected = tuple(dict.fromkeys(name for name, _ in changes))
        unproven, assumptions = frozenset(self.support.unproven), tuple(self.support.assumptions)
        return Integral(MassStatus.EXACT, log_mass, tuple(notes), corrected, (), unproven, assumptions)

    def doubled(self) -> frozenset[str]:
        joints = self.terms.joints
        densities = {*self.densities, *(symbol for symbol in self.total.weights if symbol.op == "density")}
        counts = Counter(v for d in densities for v in (joints[d].variate if d in joints else d.args[:1]))
        return frozenset(element.label for element in self.bounds if counts[element] > 1)

    def settle(self, elements: Sequence[Symbol], mass: Scalar, cause: str, given: Sequence[Scalar]) -> None:
        self.open.difference_update(elements)
        self.parents.update(dict.fromkeys(elements, given))
        self.total.add(mass)
        if elements and not isinstance(mass, Symbol):
            self.corrections[elements[0].label, cause] += mass

    def narrow_to_valid_arguments(self) -> None:
        """A negative scale is rejected, so an unbounded parameter that serves as one is cut at zero."""
        for _, value, (lowest, highest) in restricted_arguments(self.terms, self.densities):
            if isinstance(value, Symbol) and value in self.own and value not in self.group_of:
                low, high = self.bounds[value]
                if not isinstance(low, Symbol) and not isinstance(high, Symbol):
                    self.bounds[value] = (max(low, lowest), min(high, highest))

    def integrate_density(
        self, element: Symbol, density: Symbol, low: Scalar, high: Scalar, cause: str, *others: Scalar
    ) -> None:
        params, at_most = density.args[1:], self.masses.at_most
        start, end = self.terms.truncations.get(density, (-INF, INF))
        if not (at_most(low, start) or at_most(start, low)) or not (at_most(high, end) or at_most(end, high)):
            return
        low, high = start if at_most(low, start) else low, end if at_most(end, high) else high
        if density.label == "von_mises" and (low == -INF or high == INF):
            self.total.add(density, -1)  # It repeats, so the element is as good as flat.
            return
        self.total.add(density, -1)
        self.settle(
            [element],
            self.masses.between(_family(density), params, low, high),
            cause,
            (*params, low, high, *others),
        )

    def integrate_joints(self) -> None:
        for density in self.densities:
            joint = self.terms.joints.get(density)
            if joint is None or joint.user_defined or len(set(joint.variate)) < len(joint.variate):
                continue
            elements = [item for item in joint.variate if isinstance(item, Symbol) and item in self.open]
            if len(elements) < len(joint.variate):
                continue
            group = self.group_of.get(elements[0]) if elements else None
            if group is not None:
                fits = group.elements == joint.variate and group.shape[0] == group.shape[-1]
            else:
                fits = all(e not in self.group_of and self.bounds[e] == (-INF, INF) for e in elements)
            if not elements or (
                fits and density.label in NATIVE_DENSITIES.get(group.keyword if group else "", ())
            ):
                self.total.add(density, -1)
                self.settle(elements, 0.0, "", density.args[:1])

    def integrate_group(self, group: Group) -> None:
        elements, size = group.elements, group.shape[0]
        if not elements or not self.open.issuperset(elements):
            return
        densities = [self.own[element] for element in elements if element in self.own]
        kinds = {(d.label, d.args[1:], self.terms.truncations.get(d)) for d in densities}
        if len(densities) < len(elements) or len(kinds) > 1:
            return
        params = densities[0].args[1:]
        if group.keyword in _ORDERED:
            cause = "the bound at zero" if group.keyword == "positive_ordered" else "its truncation"
            for element, density in zip(elements, densities, strict=True):
                self.integrate_density(element, density, *self.bounds[element], cause)
            self.total.add(-math.lgamma(size + 1))
            self.corrections[group.declaration.name, "its ordering"] -= math.lgamma(size + 1)
        elif group.keyword == "sum_to_zero_vector" and densities[0] not in self.terms.truncations:
            params = (0.0, 1.0) if densities[0].label == "std_normal" else params
            if densities[0].label in ("normal", "std_normal") and params[0] == 0:
                for density in densities:
                    self.total.add(density, -1)
                # One normal factor too many, taken at its centre.
                mass = self.formulas.apply("log", self.formulas.apply("/", math.tau**-0.5, params[1]))
                self.settle(elements, mass, "its sum of zero", params)

    def integrate_transformed(self) -> None:
        for density in self.densities:
            if density not in self.total.weights or density in self.terms.joints:
                continue
            variate = density.args[0]
            if isinstance(variate, Symbol) and variate.op != "element":
                self.change_variable(variate, density)
            elif (
                not any(isinstance(arg, Symbol) for arg in density.args)
                and not _family(density).variate.type.is_int
            ):
                self.total.add(density, -1)
                self.total.add(self.masses.numeric(f"{density.label}_lpdf", density.args))

    def change_variable(self, variate: Symbol, density: Symbol) -> None:
        candidates = [e for e in elements_in([variate]) if e in self.open and e not in self.group_of]
        # An unbounded element is the likeliest to be the one that this is the prior of, and then the last.
        candidates.sort(key=lambda e: (self.bounds[e] == (-INF, INF), self.position[e]), reverse=True)
        for element in candidates[:4]:
            change = change_of_variable(variate, element, self.bounds[element], self.formulas, self.intervals)
            if change is None:
                continue
            self.integrate_density(element, density, change.low, change.high, "its range", *change.others)
            if element not in self.open:
                before = len(self.total.weights)
                self.total.add(self.formulas.apply("log", change.slope), -1, density.span)
                if len(self.total.weights) > before:
                    reason = f"this density of a function of `{element.label}` has no Jacobian"
                    self.obstacles.append(f"{place_of(density.span)}: {reason}")
                return

    def integrate_flat(self, written: list[Symbol]) -> list[Symbol]:
        """Elements with no density. Returns those over which the integral is infinite."""
        uses: Counter[Symbol] = Counter()
        by_hand: set[Symbol] = set()
        single_valued = []
        for symbol in written:
            joint = self.terms.joints.get(symbol)
            is_density = symbol.op == "density"
            if is_density and joint is None and isinstance(symbol.args[0], Symbol):
                reached = elements_in(symbol.args[:1])
                single_valued.append(reached)
            else:
                given_only = joint is not None and elements_in(joint.variate)
                reached = given_only or elements_in([symbol])
                by_hand |= reached
            uses.update(reached)
        infinite: list[Symbol] = []
        for group in self.terms.groups:
            if self.open.issuperset(group.elements) and group.elements:
                infinite += self.integrate_flat_group(group, uses)
        unbounded: list[Symbol] = []
        for element in [e for e in self.bounds if e in self.open and e not in self.group_of]:
            low, high = self.bounds[element]
            logged = self.formulas.shared("log", (element,))
            power = self.total.weights.get(logged, 0.0)
            if (
                uses[element] == 1
                and power
                and isinstance(low, float)
                and isinstance(high, float)
                and low >= 0
            ):
                mass = _power_log_mass(power, low, high)
                self.total.add(logged, -power)
                self.settle([element], mass, "a power law", ())
                infinite += [element] * (mass == INF)
            elif low == -INF or high == INF:
                (unbounded if uses[element] else infinite).append(element)
            elif not uses[element]:
                gap = Sum(self.formulas)
                gap.add(difference := self.formulas.apply("-", high, low))
                width = self.formulas.apply("log", difference if gap.weights else gap.constant)
                self.settle([element], width, "a flat prior between its bounds", (low, high))
        # Fewer scalar densities than directions to hold leave one of them flat.
        loose = set(unbounded) - by_hand
        if sum(not reached.isdisjoint(loose) for reached in single_valued) < len(loose):
            infinite += loose
        return infinite

    def integrate_flat_group(self, group: Group, uses: Counter[Symbol]) -> list[Symbol]:
        elements = group.elements
        if group.keyword in _ORDERED:
            ends = elements[-1:] if group.keyword == "positive_ordered" else (elements[0], elements[-1])
            return [element for element in ends if not uses[element]]
        if any(uses[element] for element in elements):
            return []
        is_point = group.keyword.startswith("sum_to_zero") and 1 in group.shape
        mass = 0.0 if is_point else flat_log_mass(group.keyword, group.shape[0])
        if mass is None:
            return list(elements)
        self.settle(elements, mass, f"a flat prior on its {group.keyword}", ())
        return []

    def cycle(self) -> set[str]:
        graph = {
            symbol: [arg for arg in self.parents.get(symbol, symbol.args) if isinstance(arg, Symbol)]
            for symbol in self.formulas.symbols
            if symbol.op != "density"
        }
        try:
            TopologicalSorter(graph).prepare()
        except CycleError as error:
            return {symbol.label for symbol in error.args[1] if symbol.op == "element"}
        return set()


def _power_log_mass(power: float, low: float, high: float) -> float:
    """log ∫ x^power dx between non-negative bounds."""
    if (low == 0 and power <= -1) or (high == INF and power >= -1):
        return INF
    if power == -1:
        return math.log(math.log(high / low))
    larger, smaller = (high, low) if power > -1 else (low, high)
    ratio = 0.0 if smaller in (0, INF) else (smaller / larger) ** (power + 1)
    return (power + 1) * math.log(larger) + math.log1p(-ratio) - math.log(abs(power + 1))
