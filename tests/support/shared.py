"""The reference material beside the checkout, where there is any."""

import json
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
SHARED = ROOT.parent / "shared"
EVIDENCE_CASES = sorted(path.parent.name for path in SHARED.glob("evidence/*/model.stan"))

needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the reference material in ../shared is absent")


def evidence_case(name):
    """The program's path, the data's path, and the truth."""
    folder = SHARED / "evidence" / name
    return folder / "model.stan", folder / "data.json", json.loads((folder / "truth.json").read_text())
