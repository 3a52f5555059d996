"""stanc's verdict on its own test programs. `STANC3_DIR` names a checkout of stan-dev/stanc3 at 90c6532."""

import json
import os
from pathlib import Path

import pytest

from stanlite.errors import StanliteError
from stanlite.syntax.parser import parse_program, read_source
from stanlite.typecheck.checker import check_program
from tests.support.shared import SHARED, needs_shared

CORPUS = Path(os.environ.get("STANC3_DIR", "no checkout")) / "test" / "integration"

pytestmark = [needs_shared, pytest.mark.skipif(not CORPUS.is_dir(), reason="STANC3_DIR names no checkout")]


def accepted_program(path):
    try:
        program = parse_program(read_source(path), str(path), (path.parent, CORPUS / "included"), strict=True)
        return check_program(program, strict=True)
    except StanliteError:
        return None


@pytest.mark.parametrize("folder", ["good", "bad"])
def test_verdicts_match_and_accepted_programs_survive_printing(folder):
    listed = json.loads((SHARED / "stanc3-exceptions.json").read_text())
    exceptions = {CORPUS / name for name in listed["accepted_in_bad"] + listed["rejected_in_good"]}
    paths = sorted((CORPUS / folder).rglob("*.stan"))
    assert len(paths) == listed["files"][folder]
    wrong_verdicts, changed_by_printing = [], []
    for path in paths:
        program = accepted_program(path)
        if (program is not None) != ((folder == "good") != (path in exceptions)):
            wrong_verdicts.append(str(path.relative_to(CORPUS)))
        if program is not None and parse_program(str(program), strict=True) != program:
            changed_by_printing.append(str(path.relative_to(CORPUS)))
    assert (wrong_verdicts, changed_by_printing) == ([], [])
