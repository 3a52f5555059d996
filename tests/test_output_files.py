"""What `save` and `report` may replace."""

import itertools
import re
import shutil
import zipfile
from pathlib import Path

import pytest

import stanlite
from stanlite import plots
from stanlite.results.base import Result
from tests.support import results

VERSION_1 = Path(__file__).parent / "storage" / "version_1"
# How a report begins that names no kind.
UNMARKED = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>Mine</title>
<style></style>
</head>
<body><main>
<h1>Mine</h1>
<p class="verdict">The log evidence is -3.0000, by an approximation.</p>
"""


def saved(kind):
    return stanlite.load(VERSION_1 / f"{kind}.stanlite")


def test_each_kind_of_result_replaces_itself_and_no_other(tmp_path):
    loaded, path = {old: stanlite.load(old) for old in VERSION_1.iterdir()}, tmp_path / "a"
    for old, new in itertools.product(loaded, repeat=2):
        shutil.copyfile(old, path)
        if old == new:
            loaded[new].save(path)
            assert type(stanlite.load(path)) is type(loaded[new])
        else:
            with pytest.raises(stanlite.UsageError, match=f"a already exists .* `{new.stem}`"):
                loaded[new].save(path)
            assert path.read_bytes() == old.read_bytes()


@pytest.mark.parametrize("write", [Result.save, plots.report])
def test_a_users_file_stays_even_behind_a_link_but_an_empty_one_is_filled(tmp_path, write):
    (tmp_path / "a.stanlite").write_bytes(b"PK\xff\xfe")
    (tmp_path / "a.html").write_text(UNMARKED.replace("verdict", "abstract"))
    (tmp_path / "link").symlink_to("a.html")
    for name, member in (("a.npz", "x.npy"), ("a.zip", "stanlite.json")):
        with zipfile.ZipFile(tmp_path / name, "w") as archive:
            archive.writestr(member, "[1]")
    for path in list(tmp_path.iterdir()):
        before = path.read_bytes()
        with pytest.raises(stanlite.UsageError, match=re.escape(f"{path} already exists")):
            write(saved("evidence"), path)
        assert path.read_bytes() == before
    (empty := tmp_path / "empty").touch()
    write(saved("evidence"), empty)
    assert empty.stat().st_size


def test_a_report_replaces_one_of_its_kind_or_of_none(tmp_path):
    (path := tmp_path / "a.html").write_text(UNMARKED)
    for title in ("First", "Second"):
        plots.report(saved("evidence"), path, title=title)
        assert f"<h1>{title}</h1>" in path.read_text("utf-8")
    for other in (saved("comparison"), results.fit()):
        with pytest.raises(stanlite.UsageError, match="is not a report of the kind"):
            plots.report(other, path)
    assert "<h1>Second</h1>" in path.read_text("utf-8")
