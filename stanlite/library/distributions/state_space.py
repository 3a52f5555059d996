"""The Gaussian dynamic linear model, by the Kalman filter."""

from stanlite.library import guards
from stanlite.library.conditions import FINITE, NON_NEGATIVE_FINITE
from stanlite.library.entries import Definition, Multivariate
from stanlite.library.signatures import listed
from stanlite.syntax.types import MATRIX, VECTOR, Signature

_PARAMS = ("y", "F", "G", "V", "W", "m0", "C0")


def _density(signature: Signature) -> str:
    """State t is normal about G times the last, with covariance W; y[:, t] about F' times it, with V."""
    if signature.params[3] == MATRIX:
        check, noise = guards.each("V", MATRIX, FINITE) + guards.positive_semidefinite("V"), "{} + V"
    else:
        check, noise = guards.each("V", VECTOR, NON_NEGATIVE_FINITE), "add_diag({}, V)"
    return f"""
        {guards.multipliable("F", "y")} {guards.multipliable("F", "V")}
        {guards.square("G")} {guards.multipliable("G", "F")} {guards.multipliable("G", "m0")}
        {guards.same_shape("W", "G")} {guards.same_shape("C0", "G")}
        {"".join(guards.each(name, MATRIX, FINITE) for name in ("y", "F", "G", "W", "C0"))}
        {guards.each("m0", VECTOR, FINITE)} {check}
        {guards.positive_semidefinite("W")} {guards.positive_semidefinite("C0")}
        int r = rows(y);
        int n = rows(G);
        real lp = 0;
        if (keeps()) lp -= 0.5 * log(2 * pi()) * num_elements(y);
        if (keeps({", ".join(_PARAMS)})) {{
          vector[n] m = m0;
          matrix[n, n] C = C0;
          for (t in 1:cols(y)) {{
            vector[n] predicted = G * m;
            matrix[n, n] spread = G * C * G' + W;
            matrix[n, n] R = 0.5 * (spread + spread');
            matrix[r, n] cross = F' * R;
            matrix[r, r] L = symmetric_cholesky({noise.format("cross * F")});
            vector[r] surprise = mdivide_left_tri_low(L, y[ : , t] - F' * predicted);
            matrix[r, n] gain = lower_solve(L, cross);
            m = predicted + gain' * surprise;
            C = R - crossprod(gain);
            lp -= sum_log_diagonal(L) + 0.5 * dot_self(surprise);
          }}
        }}
        return lp;
    """


ENTRIES = (
    Multivariate("gaussian_dlm_obs", (*[MATRIX] * 5, VECTOR, MATRIX), space="vector"),
    Definition(
        "gaussian_dlm_obs_lpdf",
        _PARAMS,
        listed("matrix, matrix, matrix, vector|matrix, matrix, vector, matrix -> real"),
        _density,
    ),
)
