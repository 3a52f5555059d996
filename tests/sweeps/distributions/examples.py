"""Ordinary arguments of the distributions that are not univariate, each with its most dimensions."""

import numpy as np

_RNG = np.random.default_rng(1)


def _normals(*shape):
    return _RNG.normal(size=shape).round(2).tolist()


_S = [[2.0, 0.3, 0.5], [0.3, 1.5, 0.2], [0.5, 0.2, 1.1]]
_W = [[1.2, -0.4, 0.1], [-0.4, 0.9, 0.3], [0.1, 0.3, 2.1]]
_OMEGA = [[1.0, 0.3, -0.2], [0.3, 1.0, 0.4], [-0.2, 0.4, 1.0]]
_L_S, _L_W, _L_OMEGA = map(np.linalg.cholesky, (_S, _W, _OMEGA))
_Y, _MU, _X = _normals(5, 3), _normals(5, 3), _normals(5, 2)
_LINEAR = (_X, _normals(5), _normals(2))
_POSITIVE, _SIMPLEX, _LOGITS = [0.7, 1.9, 3.1], [0.2, 0.5, 0.3], [0.4, -1.1, 0.9]
_CHOICES, _COUNTS, _TALLY = [2, 1, 3, 3, 2], [3, 0, 7, 1, 2], [4, 0, 2]
_GRADES, _CUTS = [2, 1, 4, 3, 2], np.array([-0.8, 0.1, 1.3]) + 0.1 * np.arange(5)[:, None]

EXAMPLES = {
    "bernoulli_logit_glm": [[1, 0, 0, 1, 1], *_LINEAR],
    "binomial_logit_glm": [_COUNTS, [9, 8, 7, 12, 10], *_LINEAR],
    "categorical": [_CHOICES, _SIMPLEX],
    "categorical_logit": [_CHOICES, _LOGITS],
    "categorical_logit_glm": [_CHOICES, _X, _LOGITS, _normals(2, 3)],
    "dirichlet": [[_SIMPLEX, [0.6, 0.15, 0.25]], [_POSITIVE, [2.2, 0.4, 1.3]]],
    "dirichlet_multinomial": [_TALLY, _POSITIVE],
    "gaussian_dlm_obs": [
        *(_normals(3, 4), _normals(2, 3), _normals(2, 2), _S),
        *([[0.9, 0.2], [0.2, 0.6]], _normals(2), [[1.4, -0.3], [-0.3, 0.8]]),
    ],
    "inv_wishart": [_W, 4.5, _S],
    "inv_wishart_cholesky": [_L_W, 4.5, _L_S],
    "lkj_corr": [_OMEGA, 1.7],
    "lkj_corr_cholesky": [_L_OMEGA, 1.7],
    "lkj_cov": [_S, _LOGITS, _POSITIVE, 1.7],
    "multi_gp": [_normals(2, 3), _S, [0.7, 1.9]],
    "multi_gp_cholesky": [_normals(2, 3), _L_S, [0.7, 1.9]],
    "multi_normal": [_Y, _MU, _S],
    "multi_normal_cholesky": [_Y, _MU, _L_S],
    "multi_normal_prec": [_Y, _MU, _S],
    "multi_student_t": [_Y, 4.5, _MU, _S],
    "multi_student_t_cholesky": [_Y, 4.5, _MU, _L_S],
    "multinomial": [_TALLY, _SIMPLEX],
    "multinomial_logit": [_TALLY, _LOGITS],
    "neg_binomial_2_log_glm": [_COUNTS, *_LINEAR, 2.3],
    "normal_id_glm": [_normals(5), *_LINEAR, [1.3, 0.6, 2.0, 0.9, 1.1]],
    "ordered_logistic": [_GRADES, _normals(5), _CUTS],
    "ordered_logistic_glm": [_GRADES, _X, _normals(2), _CUTS[0]],
    "ordered_probit": [_GRADES, _normals(5), _CUTS],
    "poisson_log_glm": [_COUNTS, *_LINEAR],
    "wiener": [0.9, 1.4, 0.2, 0.4, -0.6, 0.5, 0.2, 0.1, 1e-8],
    "wishart": [_W, 4.5, _S],
    "wishart_cholesky": [_L_W, 4.5, _L_S],
}
