"""Progress as a terminal, a pipe and a notebook see it."""

import os
import re
import subprocess
import sys
import time
from contextlib import suppress
from types import SimpleNamespace

import pytest

from stanlite import UsageError, progress
from tests.support import results

# Slow enough to be seen, with no delay before the first bar. The constant makes it a program never compiled before.
SCRIPT = """
import random, sys, stanlite, stanlite.progress
stanlite.progress._DELAY, stanlite.progress._INTERVAL = 0.0, 0.01
show = {"auto": {}, "off": {"show_progress": False}}[sys.argv[1]]
code = f"parameters {{ vector[20] x; }} model {{ x ~ logistic({random.random()}, 1); }}"
model = stanlite.Model(code=code)
model.sample(chains=2, iter_sampling=20_000, **show)
model.evidence(tolerance=0.002, **show)
print("tqdm" in sys.modules)
"""


# However busy the machine, each stage and each estimate lasts until it has been drawn.
PATIENCE = """
import threading
from stanlite.progress import Activity, _Line
drawn, draw, leave, approach = threading.Event(), _Line._draw, Activity.__exit__, Activity.approach
def wait(activity):
    for _ in range(2 if activity._line else 0):
        drawn.clear()
        drawn.wait(20)
_Line._draw = lambda *arguments: (draw(*arguments), drawn.set())
Activity.__exit__ = lambda self, *rest: (wait(self), leave(self, *rest))[1]
Activity.approach = lambda self, *rest: (approach(self, *rest), wait(self))
"""


def on_terminal(*words):
    pty = pytest.importorskip("pty")
    ours, theirs = pty.openpty()
    with subprocess.Popen([sys.executable, "-c", *words], stdout=subprocess.PIPE, stderr=theirs) as process:
        os.close(theirs)
        seen = b""
        with suppress(OSError):  # Linux reports the other end's closing as an error.
            while chunk := os.read(ours, 4096):
                seen += chunk
        os.close(ours)
        return process.stdout.read().decode(), seen.decode()


def test_a_terminal_shows_each_stage_on_one_line_and_is_left_clean():
    _, seen = on_terminal(PATIENCE + SCRIPT, "auto")
    assert re.search(r"sampling: compiling +\|", seen) and re.search(r"evidence +\d+% \|.*log integral", seen)
    counts = [int(done) for done in re.findall(r"sampling +\d+% \|.*?\| \d\d:\d\d +(\d+)/42000", seen)]
    assert counts == sorted(counts) and any(0 < done < 42000 for done in counts)
    assert "\n" not in seen and not seen.split("\r")[-2].strip()


def test_a_terminal_can_be_left_in_peace():
    assert on_terminal(SCRIPT, "off") == ("False\n", "")


def test_a_pipe_gets_nothing_and_tqdm_is_not_imported():
    done = subprocess.run([sys.executable, "-c", SCRIPT, "auto"], capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("False\n", "")


def test_a_log_that_asks_for_progress_gets_plain_lines(capsys):
    results.model().sample(chains=1, iter_sampling=10, seed=1, show_progress=True)
    assert re.fullmatch(r"(chain 1: [^\r\n]+\n)+", capsys.readouterr().err)
    with pytest.raises(UsageError, match="True or False"):
        results.model().sample(show_progress="yes")


def test_a_notebook_has_one_output_that_is_replaced_and_then_emptied(monkeypatch):
    shown = []

    def display(content, raw, display_id):
        shown.append(("new", content))
        return SimpleNamespace(update=lambda content, raw: shown.append(("update", content)))

    ipython = SimpleNamespace(
        get_ipython=lambda: SimpleNamespace(kernel=1), display=SimpleNamespace(display=display)
    )
    monkeypatch.setitem(sys.modules, "IPython", ipython)
    with progress.Activity("a {b}"), progress.Activity("sampling", total=8) as activity:
        activity.count(lambda: 2)
        deadline = time.monotonic() + 20
        while "2/8" not in str(shown) and time.monotonic() < deadline:
            time.sleep(0.02)
    assert "a {b}: sampling  25% |████ " in str(shown) and shown[-1] == ("update", {"text/plain": ""})
    assert [kind for kind, _ in shown].count("new") == 1
