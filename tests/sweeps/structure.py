"""The split of each program in posteriordb: its outcomes, its doubts, and what the graph costs.

POSTERIORDB_DIR=... python -m tests.sweeps.structure [PROGRAM ...]

A doubt counts as settled if each `observed=` that its message offers leaves none.
"""

import sys
import time
import warnings

import numpy as np

import stanlite
from tests.test_posteriordb import CMDSTAN, model_of


def is_settled(model, question):
    settled = (
        stanlite.Model(code=model.stan_code, data=model.data, observed=names)
        for names in question.observed.values()
    )
    return bool(question.observed) and not any(each._structure.question for each in settled)


def main():
    warnings.simplefilter("ignore")
    seconds, doubts = [], []
    for program, posterior in {entry["model"]: name for name, entry in CMDSTAN.items()}.items():
        if program in sys.argv[1:] or not sys.argv[1:]:
            model = model_of(posterior)
            structure, start = model._structure, time.process_time()
            question, _ = structure.question, structure.mass
            seconds.append(time.process_time() - start)
            if question:
                doubts.append(is_settled(model, question))
            print(program, f"{seconds[-1]:.3f} s", *structure.observed, question or "", flush=True)
    print(f"{len(seconds)} programs, {len(doubts)} in doubt, {sum(doubts)} of them settled")
    median, usual, most = np.quantile(seconds, [0.5, 0.9, 1])
    print(f"CPU seconds: median {median:.3f}, 90% under {usual:.2f}, most {most:.1f}")
    return not all(doubts)


if __name__ == "__main__":
    sys.exit(main())
