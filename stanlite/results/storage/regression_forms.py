"""Version 1 of saved Gibbs and variational fits. As in `evidence_forms`, the keys are the file format."""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from stanlite.errors import StanliteError
from stanlite.results.evidence import EvidenceResult
from stanlite.results.mixed_fits import Design, MixedDraws, MixedFit
from stanlite.results.regression_fits import LinearModelFit, ProbitModelFit, Regressors
from stanlite.results.storage.evidence_forms import EVIDENCE, OUTCOME, PROVENANCE, TEXTS
from stanlite.results.storage.forms import (
    FLAG,
    NUMBER,
    STAN_VALUE,
    TEXT,
    WHOLE,
    Form,
    array,
    by_name,
    record,
    require,
    word,
)
from stanlite.results.variational_fit import EffectsFactor, Gamma, VariationalFit

_VECTOR, _MATRIX = array(1), array(2)
_MISMATCH = "its arrays do not fit together"


def _regression(kind: type[LinearModelFit | ProbitModelFit], **more: Form) -> Form:
    def make(X: Any, y: Any, **fields: Any) -> Any:
        (count, width), chains = fields["beta"].shape, fields["chains"]
        require(X.shape == (len(y), width) and 0 < chains <= count and not count % chains, _MISMATCH)
        require(all(len(fields[name]) == count for name in more), _MISMATCH)
        return kind(**fields, _regressors=Regressors(X, y))

    return record(
        make,
        lambda fit: {"X": fit._regressors.X, "y": fit._regressors.y},
        X=_MATRIX,
        y=_VECTOR,
        priors=by_name(STAN_VALUE),
        chains=WHOLE,
        evidence=EVIDENCE,
        beta=_MATRIX,
        **more,
    )


def _design(X: Any, y: Any, Z_entries: Any, fixed: Any, levels: Any, response: str) -> Design:
    require(X.shape == (len(y), len(fixed)) and Z_entries.shape[1] == 3, _MISMATCH)
    places, shape = Z_entries[:, :2], (len(y), len(levels))
    require(((places >= 0) & (places < shape)).all(), _MISMATCH)
    Z = sparse.csr_array((Z_entries[:, 2], tuple(places.T.astype(int))), shape=shape)
    return Design(X, y, Z, fixed, levels, response)


def _entries(matrix: Any) -> Any:
    """A row, a column and a value on each line."""
    listed = matrix.tocoo()
    return np.column_stack([listed.row, listed.col, listed.data])


_DESIGN = record(
    _design,
    lambda design: {"Z_entries": _entries(design.Z)},
    X=_MATRIX,
    y=_VECTOR,
    Z_entries=_MATRIX,
    fixed=TEXTS,
    levels=TEXTS,
    response=TEXT,
)


def _outcome(fit: MixedFit) -> EvidenceResult | StanliteError:
    """The sweeps are not saved, so the evidence is worked out now. Its failure must not cost the draws."""
    try:
        return fit.evidence
    except StanliteError as failure:
        return failure


def _recalled(outcome: EvidenceResult | StanliteError) -> EvidenceResult:
    if isinstance(outcome, StanliteError):
        raise outcome.with_traceback(None)
    return outcome


def _mixed(
    design: Design, draws: Any, provenance: Any, evidence: Any = None, interrupted: bool = False
) -> MixedDraws:
    require(draws.size and draws.shape[2] == len(design.fixed) + len(design.levels) + 2, _MISMATCH)
    if evidence is None:
        return MixedDraws(design, draws, provenance)
    return MixedFit(design, draws, provenance, partial(_recalled, evidence), interrupted)


def _of_mixed(fit: MixedDraws) -> dict[str, Any]:
    taken = {"design": fit._design, "draws": fit._matrix.reshape(fit.chains, -1, fit._matrix.shape[1])}
    return taken | ({"evidence": _outcome(fit)} if isinstance(fit, MixedFit) else {})


def _variational(design: Design, basis: Any, effects: EffectsFactor, **fields: Any) -> VariationalFit:
    p, q = len(design.fixed), len(design.levels)
    arrays = (basis, effects.beta, effects.root, effects.w, effects.slopes, effects.variances)
    require([x.shape for x in arrays] == [(q, q), (p,), (p, p), (q,), (q, p), (q,)], _MISMATCH)
    require(len(fields["elbo_history"]), "it has no ELBO")
    require(all(x > 0 for x in (*fields["tau_u"], *fields["tau_e"])), "a shape or a rate is not positive")
    return VariationalFit(**fields, _design=design, _basis=basis, _effects=effects)


_GAMMA = record(Gamma, shape=NUMBER, rate=NUMBER)
_VARIATIONAL = record(
    _variational,
    lambda fit: {"design": fit._design, "basis": fit._basis, "effects": fit._effects},
    design=_DESIGN,
    provenance=PROVENANCE,
    factors=word("joint", "split"),
    tau_u=_GAMMA,
    tau_e=_GAMMA,
    converged=FLAG,
    elbo_history=_VECTOR,
    basis=_MATRIX,
    effects=record(EffectsFactor, beta=_VECTOR, root=_MATRIX, w=_VECTOR, slopes=_MATRIX, variances=_VECTOR),
)
_mixed_form = partial(record, _mixed, _of_mixed, design=_DESIGN, provenance=PROVENANCE, draws=array(3))

RESULTS = {
    "linear_gibbs": (LinearModelFit, _regression(LinearModelFit, sigma_sq=_VECTOR)),
    "probit_gibbs": (ProbitModelFit, _regression(ProbitModelFit)),
    "mixed_gibbs": (MixedFit, _mixed_form(evidence=OUTCOME, interrupted=FLAG)),
    "mixed_draws": (MixedDraws, _mixed_form()),
    "mixed_variational": (VariationalFit, _VARIATIONAL),
}
