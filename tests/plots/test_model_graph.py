"""The graph in a report is read back from its SVG."""

import re
from dataclasses import replace
from itertools import combinations, pairwise
from xml.etree import ElementTree

import numpy as np
import pytest

import stanlite
from stanlite import plots
from stanlite.plots.model_graph import model_graph
from stanlite.results.provenance import Provenance, Term
from tests.support.shared import ROOT

GROUPS = """data { vector[3] y, se; }
parameters { real<lower=0, upper=9> tau; real mu; vector[3] theta; }
model {
  mu ~ normal(0, 5);
  target += normal_lpdf(theta | mu, tau);
  y ~ student_t(4, theta, se);
}"""


def term(of=(), given=(), role="prior", code="x ~ normal(0, 1);", sure=True, line=1):
    return Term("m.stan", line, code, role, "a reason", sure, tuple(of), tuple(given))


class Drawing:
    def __init__(self, html):
        self.svg = ElementTree.fromstring(re.search("<svg.*?</svg>", html, re.DOTALL)[0])
        self.width, self.height = map(float, self.svg.get("viewBox").split()[2:])
        nodes = self.svg.findall("g")
        self.kinds = {node.findtext("text"): node.get("class") for node in nodes}
        self.boxes = {}
        for node in nodes:
            x, y, width, height = (float(node.find("rect").get(key)) for key in ("x", "y", "width", "height"))
            self.boxes[node.findtext("text")] = x, y, x + width, y + height

    def at(self, point):
        x, y = map(float, point.split(","))
        (name,) = (
            name
            for name, (left, top, right, bottom) in self.boxes.items()
            if left - 0.2 <= x <= right + 0.2 and top - 0.2 <= y <= bottom + 0.2
        )
        return name

    @property
    def edges(self):
        points = [re.findall(r"[-\d.]+,[-\d.]+", path.get("d")) for path in self.svg.findall("path")]
        return {(self.at(each[0]), self.at(each[-1])) for each in points}

    @property
    def pointed_at(self):
        return {self.at(head.get("points").split()[0]) for head in self.svg.findall("polygon")}

    def is_tidy(self):
        boxes = self.boxes.values()
        inside = all(a[0] >= -1 and a[1] >= -1 and a[2] < self.width and a[3] < self.height for a in boxes)
        return inside and all(
            a[2] < b[0] or b[2] < a[0] or a[3] < b[1] or b[3] < a[1] for a, b in combinations(boxes, 2)
        )


def test_a_saved_result_draws_its_model_from_priors_down_to_outcomes(tmp_path):
    model = stanlite.Model(code=GROUPS, data={"y": [1, 3, -2], "se": [1, 2, 1]})
    model.evidence(tolerance=0.1).save(tmp_path / "saved")
    plots.report(stanlite.load(tmp_path / "saved"), tmp_path / "a.html")
    drawing = Drawing((tmp_path / "a.html").read_text("utf-8"))
    assert drawing.kinds == {
        **dict.fromkeys(("tau", "mu", "theta"), "parameter"),
        "y": "outcome",
        "se": "data",
        "4: normal": "prior",
        "5: normal": "prior",
        "6: student_t": "likelihood",
    }
    chain = ["4: normal", "mu", "5: normal", "theta", "6: student_t", "y"]
    assert drawing.edges == {*pairwise(chain), ("tau", "5: normal"), ("se", "6: student_t")}
    assert drawing.pointed_at == {"mu", "theta", "y"}
    assert (np.diff([drawing.boxes[name][1] for name in chain]) > 0).all() and drawing.is_tidy()


@pytest.mark.parametrize(
    ("code", "sure", "label", "kind"),
    [
        ("y[i, t] ~ bernoulli(p);", True, "1: bernoulli", "prior"),
        ("target += poisson_log_lupmf(y | a);", True, "1: poisson_log", "prior"),
        ("normal_lccdf(u | a, 1)", True, "1: normal_lccdf", "prior"),
        ("log_mix(p, normal_lpdf(y | a, 1), 0)", True, "1: term", "prior"),
        ("binomial_lpmf(y | n, p)", False, "1: binomial?", "unsure"),
    ],
)
def test_a_factors_label(code, sure, label, kind):
    source = Provenance(1, terms=(term("a", code=code, sure=sure),))
    assert Drawing(model_graph(source)).kinds[label] == kind


def test_forty_variables_fit_the_page_at_full_size():
    slopes, columns = ([f"{stem}_{k}" for k in range(20)] for stem in ("slope", "predictor"))
    priors = [term([name], ["scale"], line=line) for line, name in enumerate(slopes, 2)]
    terms = (*priors, term("y", slopes + columns, "likelihood"))
    drawing = Drawing(model_graph(Provenance(1, observed=("y",), terms=terms, parameters=("scale", *slopes))))
    assert len(drawing.boxes) == 63 and len(drawing.edges) == 81 and drawing.is_tidy() and drawing.width < 890


@pytest.mark.parametrize("seed", range(20))
def test_any_graph_keeps_its_edges_even_with_circles(seed):
    random, names = np.random.default_rng(seed), [f"v{k}" for k in range(3 + seed)]
    terms = []
    for line in range(2 + seed):
        read, count = random.choice(names, random.integers(1, 4), replace=False).tolist(), random.integers(3)
        terms.append(term(read[:count], read[count:], line=line))
    source = Provenance(1, observed=("v0",), terms=tuple(terms), parameters=tuple(names[1:]))
    drawing = Drawing(model_graph(source))
    expected = {frozenset((f"{each.line}: normal", name)) for each in terms for name in each.of + each.given}
    assert set(map(frozenset, drawing.edges)) == expected and drawing.is_tidy()
    assert drawing.pointed_at == {name for each in terms for name in each.of}


def test_names_stay_text():
    name, long = '"><script>&</svg>日本', "a" * 99
    awkward = replace(term([name], [long], code=name), file=name, reason=name)
    drawing = Drawing(model_graph(Provenance(1, terms=(awkward,))))
    assert {node.tag for node in drawing.svg.iter()} == {
        "svg",
        "path",
        "polygon",
        "g",
        "title",
        "rect",
        "text",
    }
    assert (
        name in drawing.kinds and "a" * 27 + "…" in drawing.kinds and long in "".join(drawing.svg.itertext())
    )


def test_too_many_variables_get_a_line_of_text():
    source = Provenance(1, terms=(term("y", [f"x{k}" for k in range(100)]),))
    assert re.fullmatch("<p>The graph is not drawn: 101 variables.*</p>", model_graph(source))


def test_a_result_saved_without_its_graph_gets_a_line_of_text(tmp_path):
    plots.report(stanlite.load(ROOT / "tests/storage/version_1/evidence.stanlite"), tmp_path / "a.html")
    page = (tmp_path / "a.html").read_text("utf-8")
    assert "The graph is not drawn" in page and "<svg" not in page and 'class="split"' in page
