"""A long run of random programs against a real Stan.

python -m tests.sweeps.random_programs stanli FIRST COUNT     # needs `pip install stanli`
python -m tests.sweeps.random_programs cmdstan FIRST COUNT    # one build for each eight programs
python -m tests.sweeps.random_programs itself FIRST COUNT     # the checks of the test suite
python -m tests.sweeps.random_programs copies FIRST COUNT     # functions called, against functions inlined
python -m tests.sweeps.random_programs whole FIRST COUNT      # only what the data reach, against all
python -m tests.sweeps.random_programs python FIRST COUNT    # arithmetic at ties, bit for bit
python -m tests.sweeps.random_programs show SEED
"""

import argparse
import sys
import traceback
from collections import Counter

import stanlite
from stanlite.cmdstan.builds import build
from stanlite.cmdstan.executable import Executable
from stanlite.compiler.pipeline import OPTIMISATIONS
from stanlite.data.writers import to_json
from tests.support.random_programs.checks import (
    assert_close,
    check_calls,
    check_case,
    check_derived,
    check_pruned,
    points_of,
)
from tests.support.random_programs.generator import SEEDS_PER_DATA, merged, random_case
from tests.support.random_programs.ties import check_ties

# What stanli cannot run.
_NOT_IN_STANLI = ("tuple", "pair", "nest", "complex", "stochastic", "jacobian", "int_step", "trace", "prod(")
# What it gets wrong, by CmdStan's numbers.
_NOT_IN_STANLI += ("T[-2,", "for (j in 1:2)", "[2:N]", "$(bool) ~")


def against_itself(seeds):
    (seed,) = seeds
    names = sorted(OPTIMISATIONS)
    model, fired = check_case(random_case(seed), [names[seed % len(names)]], propto=seed % 4 < 2)
    if seed % 5 == 0:
        check_derived(model)
    return ["agree with themselves", *(f"agree without {name}" for name in fired)]


def against_copies(seeds):
    (seed,) = seeds
    has_call = check_calls(random_case(seed), propto=seed % 4 < 2, higher=seed % 3 == 0)
    return ["agree with their functions inlined" if has_call else "call no function"]


def against_whole(seeds):
    return ["agree with the whole program" if check_pruned(random_case(*seeds)) else "have nothing to cut"]


def against_python(seeds):
    check_ties(*seeds)
    return ["agree with plain Python"]


def against_stanli(seeds):
    import stanli

    case = random_case(*seeds, _NOT_IN_STANLI)
    case.blocks["generated quantities"] = ""
    try:
        peer = stanli.Model(stan_code=case.code, data=case.data)
        points = points_of(peer.n_unconstrained)
        expected = [peer.log_prob_grad(point) for point in points]
    except RuntimeError as error:
        print(f"{seeds} stanli cannot run it: {' '.join(str(error).split())[:100]}")
        return ["stanli cannot run"]
    try:
        for point, reference in zip(points, expected, strict=True):
            assert_close(peer.log_prob_grad(point * (1 + 1e-15)), reference, "a rounding error away")
    except AssertionError as error:
        print(f"{seeds} {error}")
        return ["too ill-conditioned to compare"]
    model = stanlite.Model(code=case.code, data=case.data)
    try:
        for point, reference in zip(points, expected, strict=True):
            assert_close(model.log_density_gradient(point, propto=True), reference, "against stanli")
    except AssertionError as error:
        print(f"{seeds} {error}")
        against_cmdstan(seeds, _NOT_IN_STANLI)
        return ["differ from stanli, and agree with CmdStan"]
    return ["agree with stanli"]


def against_cmdstan(seeds, without=()):
    case = merged([random_case(seed, without) for seed in seeds])
    case.blocks["generated quantities"] = ""
    model = stanlite.Model(code=case.code, data=case.data)
    peer, points = Executable(build(case.code), to_json(case.data)), points_of(model.dim, 4)
    for jacobian in (True, False):
        values, gradients, refusals = peer.log_densities(points, jacobian)
        assert not refusals, refusals
        for point, *reference in zip(points, values, gradients, strict=True):
            found = model.log_density_gradient(point, jacobian, propto=True)
            assert_close(found, reference, "against CmdStan", 1e-10)
    return ["agree with CmdStan"] * len(seeds)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    peers = {
        "stanli": against_stanli,
        "cmdstan": against_cmdstan,
        "itself": against_itself,
        "whole": against_whole,
        "copies": against_copies,
        "python": against_python,
    }
    parser.add_argument("peer", choices=[*peers, "show"])
    parser.add_argument("first", type=int)
    parser.add_argument("count", type=int, nargs="?", default=1)
    arguments = parser.parse_args()
    if arguments.peer == "show":
        print(random_case(arguments.first).code)
        return 0
    compare = peers[arguments.peer]
    size = SEEDS_PER_DATA if compare is against_cmdstan else 1
    groups, counts = {}, Counter()
    for seed in range(arguments.first, arguments.first + arguments.count):
        groups.setdefault(seed // size, []).append(seed)
    for seeds in groups.values():
        try:
            counts.update(compare(seeds))
        except Exception:
            counts["fail"] += len(seeds)
            print(f"{seeds} FAIL\n{traceback.format_exc(-2)}")
        sys.stdout.flush()
    print(dict(counts))
    return bool(counts["fail"])


if __name__ == "__main__":
    sys.exit(main())
