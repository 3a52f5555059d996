"""Sorts the names by how well they agree with Stan, and prints what differs."""

from collections import defaultdict

import numpy as np

INEXACT = "Stan is inexact"
_UNEXPLAINED, _UNTRIED = (
    "differ at ordinary arguments, for no known reason",
    "never gave a finite value to compare",
)

# Differences that are meant, at ordinary arguments and regular matrices.
_REASONS = {
    "have a value at an end of their range, where Stan fails": "gamma_q inv_inc_beta",
    "refuse or sum other series than Stan does": "hypergeometric_2F1 hypergeometric_pFq",
    "differ by rounding beside a pole": "lmgamma",
    "refuse an int that Stan lets overflow": "falling_factorial rising_factorial",
    "differ only outside the argument's type, and in slopes that lead out of it": """quad_form_sym
        cholesky_factor_corr_unconstrain corr_matrix_unconstrain cov_matrix_unconstrain sum_to_zero_unconstrain""",
    "keep their digits where Stan's tanh rounds to 1": """cholesky_factor_corr_constrain
        cholesky_factor_corr_jacobian corr_matrix_jacobian""",
    "take another slope at a kink": "sd",
    "may have other signs, phases or order, where the factors are not unique": """eigendecompose
        eigenvalues eigenvectors complex_schur_decompose_t complex_schur_decompose_u""",
}
_REASON_OF = {name: reason for reason, names in _REASONS.items() for name in names.split()}


def is_extreme(trial):
    """Whether an argument is empty, not finite, beyond 1e7 or, though not zero, within 1e-9 of it."""
    parts = [abs(part) for x in trial for part in (x.real, x.imag)]
    return any(not x.size or not np.all((x == 0) | ((x > 1e-9) & (x < 1e7))) for x in parts)


def _is_singular(trial):
    return any(x.ndim == 2 and np.linalg.cond(x) > 1e12 for x in trial)


def _is_pole(*answers):
    return not any(isinstance(answer, str) or np.isfinite(answer[0]) for answer in answers)


def verdict(name, counts, differences):
    real = [(trial, answers) for what, _, trial, *answers in differences if what != INEXACT]
    plain = [trial for trial, answers in real if not (is_extreme(trial) or _is_pole(*answers))]
    if not all(map(_is_singular, plain)):
        return _REASON_OF.get(name, _UNEXPLAINED)
    if not counts["finite"] and name not in ("not_a_number", "positive_infinity", "negative_infinity"):
        return _UNTRIED
    if plain:
        return "differ at a singular matrix, and otherwise at most at extreme arguments"
    if real:
        return "differ only at poles, or at empty, NaN, infinite, huge or tiny arguments"
    return "agree, except where mpmath shows Stan to be inexact" if differences else "agree"


def report(counts, differences, shown):
    """Returns whether all is accounted for."""
    groups = defaultdict(list)
    for name in counts:
        groups[verdict(name, counts[name], differences[name])].append(name)
        rows = sorted(
            (row for row in differences[name] if row[0] != INEXACT), key=lambda row: is_extreme(row[2])
        )
        for what, case, trial, ours, theirs in rows[:shown]:
            print(f"{what}: {case} at {[x.tolist() for x in trial]}\n  ours {ours}\n  Stan {theirs}")
    for words, names in sorted(groups.items()):
        print(f"{len(names)} of {len(counts)} {words}" + f": {' '.join(names)}" * (words != "agree"))
    return not (groups[_UNEXPLAINED] or groups[_UNTRIED])
