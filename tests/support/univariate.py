"""Ways to call distributions, and to judge their draws."""

import numpy as np
from scipy import stats

import stanlite


def call(name, args):
    first, *rest = args
    return f"{name}({first}{' | ' if rest else ''}{', '.join(rest)})"


def evaluate(name, *values):
    arguments = {f"a{index}": value for index, value in enumerate(values)}
    return stanlite.evaluate(call(name, arguments), **arguments)


def slopes(cases):
    """From one compiled model, the value of each case and its derivatives in the floats of its arguments.

    A case is a template with `{}` for each argument, and the arguments: ints, floats and lists of floats.
    """
    point, lines, spans = [], [], []

    def text(value):
        if isinstance(value, list):
            return f"[{', '.join(map(text, value))}]'"
        if isinstance(value, float):
            point.append(value)
            return f"p[{len(point)}]"
        return str(value)

    for template, args in cases:
        start = len(point)
        # A weight's derivative is the value that it multiplies.
        lines.append(f"target += {text(1.0)} * {template.format(*map(text, args))};")
        spans.append((start, len(point)))
    model = stanlite.Model(code=f"parameters {{ vector[{len(point)}] p; }} model {{ {' '.join(lines)} }}")
    _, gradient = model.log_density_gradient(np.array(point), propto=True)
    return [(gradient[start], gradient[start + 1 : end]) for start, end in spans]


def differences(function, args, step=1e-4):
    """Fourth-order central differences in the same floats as `slopes`."""
    found = []
    for index, value in enumerate(args):

        def at(changed, index=index):
            return function(*args[:index], changed, *args[index + 1 :])

        if isinstance(value, list):
            found += differences(lambda *elements, at=at: at(list(elements)), value, step)
        elif isinstance(value, float):
            near, far = (at(value + move) - at(value - move) for move in (step, 2 * step))
            found.append(float(8 * near - far) / (12 * step))
    return found


def fit_p_value(draws, cdf):
    """Kolmogorov and Smirnov's test. Counts are spread over their step of the CDF, which makes it exact."""
    values, places = np.unique(draws, return_inverse=True)
    levels = cdf(values)[places]
    if np.issubdtype(draws.dtype, np.integer):
        levels -= np.random.default_rng(1).random(len(draws)) * (levels - cdf(values - 1)[places])
    return stats.kstest(levels, "uniform").pvalue
