"""The cases with known evidence, and the public data and reference numbers that the project does not carry."""

import json
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
CASES = ROOT / "tests" / "cases"
SHARED = ROOT.parent / "shared"  # Optional, and laid out as `CASES` is.
EVIDENCE_CASES = sorted(
    {path.parent.name for root in (CASES, SHARED) for path in root.glob("evidence/*/model.stan")}
)

needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="its reference material is not in the project")


def evidence_case(name, group="evidence"):
    """The program's path, the data's path, and the truth. A case with public data skips where they are absent."""
    folder = CASES / group / name
    if not folder.is_dir():
        if not SHARED.is_dir():
            pytest.skip(f"the public data of {name} are not in the project")
        folder = SHARED / group / name
    return folder / "model.stan", folder / "data.json", json.loads((folder / "truth.json").read_text())
