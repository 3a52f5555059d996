"""Results as one HTML page that needs no other file."""

from typing import Any

from stanlite.calls import checked_call
from stanlite.output_files import Place
from stanlite.plots import canvas, markup, sections
from stanlite.plots.analysis import Analysis
from stanlite.results.base_fits import SampledFit
from stanlite.results.comparison import Comparison
from stanlite.results.evidence import EvidenceResult
from stanlite.results.latent_fit import LatentFit
from stanlite.results.variational_fit import VariationalFit


@checked_call
def report(result: Any, path: Place, *, title: str | None = None) -> None:
    """Write one HTML page at `path` with `result`, its warnings, its prior and likelihood, and the plots that
    suit it.

    `result` is any one result, or a list of those of one analysis: a fit, hypothesis tests, sensitivities, inclusion,
    comparisons, simulations and calibrations. The page of a list also checks the fit, and has a paragraph of methods.
    An existing file is replaced only if it is a report of the same kind. `title` replaces the page's heading.
    """
    if isinstance(result, SampledFit | LatentFit | VariationalFit):
        kind, heading, parts = "fit", "Posterior", sections.of_fit(result)
    elif isinstance(result, EvidenceResult):
        kind, heading, parts = "evidence", "Evidence", sections.of_evidence(result, 2)
    elif isinstance(result, Comparison):
        kind, heading, parts = "comparison", "Comparison of models", sections.of_comparison(result)
    else:
        result = Analysis(result if isinstance(result, list | tuple) else [result])
        kind, heading, parts = "analysis", "Bayesian analysis", result.parts()
    canvas.require_matplotlib()
    file, title = (
        markup.report_file(kind),
        heading + sections.subject(result) if title is None else str(title),
    )
    file.check(path)
    file.write(path, markup.page(kind, title, parts))
