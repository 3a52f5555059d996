"""A model's factor graph, as a figure in a report."""

import re

from stanlite.plots import markup
from stanlite.plots.diagram import Link, Node, diagram, key
from stanlite.results.provenance import Provenance, Term

_MOST_VARIABLES, _MOST_FACTORS, _MOST_EDGES = 100, 150, 600
_LONGEST_TIP = 300
_FAMILY = re.compile(r"[^~\"]*~\s*(\w+)|(?:target\s*\+=\s*)?(\w+?)(?:_lu?p[dm]f|(?<=_lcdf)|(?<=_lccdf))\s*\(")
_MEANINGS = {
    "parameter": "parameter",
    "outcome": "outcome",
    "data": "other data",
    "prior": "prior",
    "likelihood": "likelihood",
    "unsure": "in doubt?",
}
_CAPTION = (
    "The model's graph. Each box is a factor, with its line. It points to the variables that it is the density "
    "of, and grey lines bring the others that it reads."
)


def model_graph(source: Provenance) -> str:
    """The figure, or a line that says why there is none."""
    terms = list(dict.fromkeys(term for term in source.terms if term.of or term.given))
    if not terms:
        return markup.paragraph("The graph is not drawn: this result does not record what each term reads.")
    read = (name for term in terms for name in (*term.of, *term.given))
    names = list(dict.fromkeys((*source.parameters, *read, *source.observed)))
    edges = sum(len(term.of) + len(term.given) for term in terms)
    if len(names) > _MOST_VARIABLES or len(terms) > _MOST_FACTORS or edges > _MOST_EDGES:
        sizes = f"{len(names):,} variables, {len(terms):,} factors and {edges:,} edges"
        return markup.paragraph(f"The graph is not drawn: {sizes} are too many to read.")
    nodes = [*(_variable(name, source) for name in names), *map(_factor, terms)]
    number = {name: place for place, name in enumerate(names)}
    links = []
    for place, term in enumerate(terms, len(names)):
        links += [Link(number[name], place, "reads", False) for name in term.given]
        links += [Link(place, number[name], nodes[place].kind, True) for name in term.of]
    last = {number[name] for name in source.observed} | {link.target for link in links if link.has_arrow}
    present = {node.kind: node.is_round for node in nodes}
    legend = [Node(words, kind, words, present[kind]) for kind, words in _MEANINGS.items() if kind in present]
    constants = " Constant terms are left out." * any(not (term.of or term.given) for term in source.terms)
    drawing = diagram(nodes, links, last, "The model's graph")
    return (
        f'<figure class="graph"><div class="drawing">{drawing}</div>'
        f"<figcaption><div>{key(legend)}</div>{_CAPTION}{constants}</figcaption></figure>"
    )


def _variable(name: str, source: Provenance) -> Node:
    kind = "parameter" if name in source.parameters else "outcome" if name in source.observed else "data"
    return Node(name, kind, f"{name}: {_MEANINGS[kind]}", is_round=True)


def _factor(term: Term) -> Node:
    """Labelled with its family, if its text starts as a distribution's does."""
    family = (found[1] or found[2]) if (found := _FAMILY.match(term.code)) else "term"
    code = term.code if len(term.code) <= _LONGEST_TIP else term.code[:_LONGEST_TIP] + "…"
    doubt = "?" * (not term.sure)
    tip = f"{term.file}:{term.line}: {code}\n{term.role}{doubt}: {term.reason}"
    return Node(f"{term.line}: {family}{doubt}", term.role if term.sure else "unsure", tip)
