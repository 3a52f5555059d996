"""Sorts the names by how well they agree with Stan, and prints what differs."""

from collections import defaultdict

import numpy as np

INEXACT = "Stan is inexact"
_UNEXPLAINED, _UNTRIED = (
    "differ at ordinary arguments, for no known reason",
    "never gave a finite value to compare",
)

# Differences at ordinary arguments that are meant.
_REASONS = {
    "differ in the side of a branch cut from which the slope is taken": "acos acosh asin asinh",
    "differ where Stan's derivative or series is approximate": """gamma_p gamma_q inc_beta inv_inc_beta
        hypergeometric_2F1 hypergeometric_3F2 hypergeometric_pFq log_modified_bessel_first_kind""",
    "refuse an int that Stan lets overflow": "falling_factorial rising_factorial",
    "refuse values outside the type, and have other slopes in directions that leave it": """
        cholesky_factor_corr_unconstrain corr_matrix_unconstrain cov_matrix_unconstrain quad_form_sym""",
    "differ by rounding at a singular matrix or a saturated tanh": """cholesky_factor_corr_constrain
        cholesky_factor_corr_jacobian corr_matrix_jacobian generalized_inverse inverse
        log_determinant mdivide_left mdivide_right""",
    "take another slope at a kink or a repeated eigenvalue": "sd eigenvectors_sym eigendecompose_sym",
    "may have other signs, phases or order, where the factors are not unique": """svd svd_U svd_V
        qr qr_Q qr_R qr_thin qr_thin_Q qr_thin_R eigendecompose eigenvalues eigenvectors""",
}
_REASON_OF = {name: reason for reason, names in _REASONS.items() for name in names.split()}


def is_extreme(trial):
    """Whether an argument is empty, not finite, beyond 1e7 or, though not zero, within 1e-9 of it."""
    parts = [abs(part) for x in trial for part in (x.real, x.imag)]
    return any(not x.size or not np.all((x == 0) | ((x > 1e-9) & (x < 1e7))) for x in parts)


def verdict(name, counts, differences):
    real = [trial for what, _, trial, _, _ in differences if what != INEXACT]
    if not all(map(is_extreme, real)):
        return _REASON_OF.get(name, _UNEXPLAINED)
    if not counts["finite"] and name not in ("not_a_number", "positive_infinity", "negative_infinity"):
        return _UNTRIED
    if real:
        return "differ only at empty, infinite, huge or tiny arguments"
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
