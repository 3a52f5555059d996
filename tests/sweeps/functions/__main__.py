"""Compares every built-in that is neither a distribution's nor higher-order with Stan.

    python -m tests.sweeps.functions [--only REGEX] [--keep FOLDER] [--show N]

It needs CmdStan and stanli. stanli answers first; CmdStan takes what stanli cannot run, and has the last word
wherever stanli and stanlite differ. Where Stan differs, mpmath decides if it can.
"""

import argparse
import hashlib
import pickle
import re
import shelve
import sys
import tempfile
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np
import stanli

from stanlite.cmdstan.builds import build
from tests.sweeps.functions.cases import cases_of, names, own_program, shared_program
from tests.sweeps.functions.engines import in_cmdstan, in_stanli, in_stanlite
from tests.sweeps.functions.report import INEXACT, report
from tests.sweeps.functions.trials import settings_of
from tests.sweeps.functions.verdicts import difference, is_exact

_CASES_IN_A_BUILD = 90


def _key(engine, case, arguments):
    with np.printoptions(precision=12, threshold=sys.maxsize):  # By default 1 - 1e-10 prints as 1.
        text = repr(arguments)
    return engine + hashlib.sha256(pickle.dumps((own_program(case), text))).hexdigest()


class Sweep:
    def __init__(self, kept):
        self.kept = kept
        self.counts = defaultdict(Counter)
        self.differences = defaultdict(list)
        self.open = {}  # By case: the settings cut down to the trials for CmdStan, each with our answers.

    def ask_stanli(self, case):
        settings = settings_of(case)
        if (key := _key("stanli", case, settings)) not in self.kept:
            self.kept[key] = in_stanli(case, settings)
        for setting, ours, theirs in zip(settings, in_stanlite(case, settings), self.kept[key], strict=True):
            rows = zip(setting.trials, ours, theirs, strict=True)
            left = [(trial, a) for trial, a, b in rows if b is None or not self.settle(case, trial, a, b)]
            if left:
                self.open.setdefault(case, []).append((setting, left))

    def settle(self, case, trial, ours, theirs):
        what = difference(case, ours, theirs)
        if what is None:
            self.counts[case.name]["agree"] += 1
            self.counts[case.name]["finite"] += not isinstance(ours, str) and bool(np.isfinite(ours[0]))
        elif is_exact(case, trial, ours, theirs):
            self.counts[case.name][INEXACT] += 1
            self.differences[case.name].append((INEXACT, case, trial, ours, theirs))
        else:
            return False
        return True

    def ask_cmdstan(self):
        def unasked(case, left):
            return [trial for trial, _ in left if _key("cmdstan", case, trial) not in self.kept]

        cases = [case for case, parts in self.open.items() if any(unasked(case, left) for _, left in parts)]
        for start in range(0, len(cases), _CASES_IN_A_BUILD):
            print(f"CmdStan: {len(cases) - start} cases left", file=sys.stderr)
            batch = cases[start : start + _CASES_IN_A_BUILD]
            path = build(shared_program(batch))
            for which, case in enumerate(batch):
                for setting, left in self.open[case]:
                    trials = unasked(case, left)
                    answers = in_cmdstan(path, which, case, setting._replace(trials=trials)) if trials else []
                    for trial, answer in zip(trials, answers, strict=True):
                        self.kept[_key("cmdstan", case, trial)] = answer
        for case, parts in self.open.items():
            for trial, ours in (row for _, left in parts for row in left):
                theirs = self.kept[_key("cmdstan", case, trial)]
                if theirs is None:
                    self.counts[case.name]["Stan crashes"] += 1
                elif not self.settle(case, trial, ours, theirs):
                    what = difference(case, ours, theirs)
                    self.counts[case.name][what] += 1
                    self.differences[case.name].append((what, case, trial, ours, theirs))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default=".*", help="a regular expression that whole names match")
    parser.add_argument("--keep", type=Path, help="a folder that keeps Stan's answers for later runs")
    parser.add_argument("--show", type=int, default=0, help="how many differences to print for a name")
    options = parser.parse_args()
    np.set_printoptions(precision=12, threshold=sys.maxsize)
    np.seterr(all="ignore")
    stanli.stan_to_mir("model {}")  # Loaded once, before any fork.
    with (
        tempfile.TemporaryDirectory() as spare,
        shelve.open(str((options.keep or Path(spare)) / "answers")) as kept,
    ):
        sweep = Sweep(kept)
        for name in filter(re.compile(options.only).fullmatch, names()):
            for case in cases_of(name):
                print(case, file=sys.stderr)
                sweep.ask_stanli(case)
        sweep.ask_cmdstan()
    return int(not report(sweep.counts, sweep.differences, options.show))


if __name__ == "__main__":
    sys.exit(main())
