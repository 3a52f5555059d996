"""The time and error of the evidence on large hierarchies, beside TMB and bridgesampling, and at scale.

Run `python -m benchmarks.hierarchies [FOLDER] --work DIR`. `Rscript` and its compiler must be on PATH, with
conda-forge's r-tmb, r-jsonlite, r-rstan, r-bh, r-rcppeigen and r-bridgesampling; `benchmarks.evidence.bridgesampling`
says what RStan needs. The parts `scale` and `growth` need no R. All times are CPU seconds on one thread.
"""

import os

os.environ |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}  # For R too, and before NumPy loads.

import shutil
from argparse import ArgumentParser
from pathlib import Path

from benchmarks.hierarchies import bridge, growth, scale, tmb

# Each part takes the arguments and prints its table.
PARTS = {"tmb": tmb.report, "bridgesampling": bridge.report, "scale": scale.report, "growth": growth.report}
CASES = Path(__file__).parents[2] / "tests/cases/evidence-large"


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument(
        "folder", nargs="?", type=Path, default=CASES, help="of cases (default: tests/cases/evidence-large)"
    )
    parser.add_argument("--work", type=Path, help="where RStan's compiled models are kept")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--seeds", type=int, default=5, help="of stanlite; 0 runs only the peers")
    parser.add_argument("--peer-seeds", type=int, default=1, help="of bridgesampling")
    arguments = parser.parse_args()
    if {"tmb", "bridgesampling"} & set(arguments.parts) and not shutil.which("Rscript"):
        parser.error("the peers need `Rscript` on PATH")
    if "bridgesampling" in arguments.parts and arguments.work is None:
        parser.error("bridgesampling needs --work")
    for part in arguments.parts:
        PARTS[part](arguments)


if __name__ == "__main__":
    main()
