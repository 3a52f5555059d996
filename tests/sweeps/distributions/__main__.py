"""Every distribution against Stan: `python -m tests.sweeps.distributions [PATTERN]`.

Needs stanli, CmdStan and mpmath. stanli answers first. CmdStan takes the trials that stanli cannot run as
Stan does, and those that it disputes. Where Stan differs, each of our numbers must equal Stan's or mpmath's.
"""

import argparse
import re
import sys
from collections import Counter, defaultdict

from stanlite.library.table import entries
from tests.sweeps.distributions.engines import CmdStan, Ours, Stanli
from tests.sweeps.distributions.trials import SUFFIX, names, trials
from tests.sweeps.distributions.verdicts import (
    AGREES,
    BY_MPMATH,
    DIFFERS,
    REFEREED,
    ROUNDING,
    STAN_ERRS,
    approximates,
    verdict,
)

_FORMS_IN_A_BUILD = 100


def _beyond_stanli(trial):
    """It takes no empty containers, and does not check a density that it drops whole."""
    dropped = trial.form.style != "full" and not any(trial.form.varying) and not trial.ordinary
    return dropped or not all(value.size for value in trial.values)


def _forms(some):
    return list(dict.fromkeys(trial.form for trial in some))


def _run(engine, some):
    program = engine(_forms(some)) if some else None
    return {trial: program(trial) for trial in some}


def _by_cmdstan(some):
    forms, outcomes = _forms(some), {}
    for start in range(0, len(forms), _FORMS_IN_A_BUILD):
        print(f"CmdStan: from form {start} of {len(forms)}", file=sys.stderr)
        chosen = set(forms[start : start + _FORMS_IN_A_BUILD])
        outcomes |= _run(CmdStan, [trial for trial in some if trial.form in chosen])
    return outcomes


def _judged(ours, stan):
    anchors = {trial.form: (trial, outcome) for trial, outcome in stan.items() if trial.ordinary}
    return {
        trial: (
            ours[trial],
            outcome,
            verdict(trial, ours[trial], outcome, anchors.get(trial.form, (trial, outcome))),
        )
        for trial, outcome in stan.items()
    }


def first_hearing(name):
    """Our outcome of each trial, and the results that stanli settles."""
    print(name, file=sys.stderr)
    ours = _run(Ours, list(trials(name)))
    results = _judged(ours, _run(Stanli, [trial for trial in ours if not _beyond_stanli(trial)]))
    doubted = {
        trial.form for trial, (*_, kind) in results.items() if trial.ordinary and kind in (DIFFERS, STAN_ERRS)
    }
    disputed = {trial.form for trial, (*_, kind) in results.items() if kind == DIFFERS}
    # A disputed trial takes its form's ordinary ones along, to anchor it.
    return ours, {
        trial: result
        for trial, result in results.items()
        if not (trial.form in doubted or result[-1] == DIFFERS or (trial.ordinary and trial.form in disputed))
    }


def sweep(chosen):
    """For each trial: our outcome, Stan's, and the verdict."""
    ours, results = {}, {}
    for name in chosen:
        found, settled = first_hearing(name)
        ours, results = ours | found, results | settled
    disputed = [trial for trial in ours if trial not in results and not _beyond_stanli(trial)]
    for some in (list(filter(_beyond_stanli, ours)), disputed):  # The first builds never change.
        results |= _judged(ours, _by_cmdstan(some))
    return results


def report(results):
    """Prints the findings, and says whether all is explained."""
    kinds, approximate = defaultdict(set), set()
    for trial, (ours, stan, kind) in results.items():
        kinds[kind].add(trial.form.name)
        if kind == DIFFERS:
            print(f"{trial}\n  ours: {ours}\n  Stan: {stan}")
        if kind in (AGREES, BY_MPMATH, ROUNDING) and approximates(trial, ours, stan):
            approximate.add(trial.form.name)
    swept = {trial.form.name for trial in results}
    marked = {name for name in swept if any(entry.approximated for entry in entries()[name])}
    by_mpmath = set().union(*(kinds[kind] for kind in REFEREED))
    otherwise = set().union(*(found for kind, found in kinds.items() if kind not in (AGREES, *REFEREED)))
    print(f"{len(results)} trials of {len(_forms(results))} statements")
    for kind, count in Counter(kind for *_, kind in results.values()).most_common():
        listed = "" if kind in (AGREES, BY_MPMATH) else f": {', '.join(sorted(kinds[kind]))}"
        print(f"{count:6} in {len(kinds[kind]):3} names: {kind}{listed}")
    for what, group in (("names", lambda name: name), ("distributions", lambda name: SUFFIX.sub("", name))):
        every, inexact, other = (set(map(group, some)) for some in (swept, by_mpmath, otherwise))
        print(
            f"of {len(every)} {what}, {len(every - inexact - other)} agree,",
            f"{len(inexact - other)} differ only where mpmath is with us, and {len(other)} differ otherwise",
        )
    print("approximate in Stan, but not marked:", *sorted(approximate - marked))
    print("marked, but not approximate in Stan:", *sorted(marked - approximate))
    return not kinds[DIFFERS] and marked == approximate


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pattern", nargs="?", default="", help="a regular expression that chooses names")
    pattern = parser.parse_args().pattern
    if not (chosen := [name for name in names() if re.search(pattern, name)]):
        parser.error("no name matches")
    sys.exit(not report(sweep(chosen)))
