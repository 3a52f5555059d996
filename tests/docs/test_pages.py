import os
import re
import shutil
import subprocess
import sys

import pytest

from tests.docs.pages import examples, reads_alike
from tests.support.cmdstan import ABSENCE
from tests.support.shared import ROOT

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
WITH_CODE = [
    page for page in PAGES if any(block.language in ("python", "sh") for block in examples(page.read_text()))
]


def run_page(page, folder):
    shutil.copytree(ROOT / "examples", folder / "examples")
    paths = os.pathsep.join([str(ROOT), str(ROOT / "runtime")])
    return subprocess.run(
        [sys.executable, "-m", "tests.docs.pages", str(page)],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": paths, "MPLBACKEND": "agg"},
        capture_output=True,
        text=True,
    )


@pytest.mark.parametrize("page", WITH_CODE, ids=lambda page: page.stem)
def test_examples_run_and_print_what_is_shown(page, tmp_path):
    if ABSENCE and any(
        re.search("^stanlite validate", block.text, re.M)
        for block in examples(page.read_text())
        if block.language == "sh"
    ):
        pytest.skip(ABSENCE)
    done = run_page(page, tmp_path)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    "text",
    [
        "```python\nundefined\n```\n",
        "```python\nprint(1.0)\n```\n\n```text\n1.1\n```\n",
        "```sh\ntrue && stanlite check absent.stan\n```\n",
    ],
)
def test_a_wrong_example_is_caught(text, tmp_path):
    (tmp_path / "page.md").write_text(text)
    assert run_page(tmp_path / "page.md", tmp_path).returncode != 0


def test_output_may_differ_only_in_spacing_and_last_digits():
    assert reads_alike("a  -1.234 ± 0.0002", "a -1.236 ± 2e-4\n")
    assert not reads_alike("reliable yes", "reliable NO")
    assert not reads_alike("a 1 2", "a 1")


def anchors(page):
    headings = re.findall(r"^#+ (.*)$", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(), flags=re.DOTALL)
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", prose):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[1:] if f"({page.relative_to(ROOT).as_posix()})" not in readme] == []
