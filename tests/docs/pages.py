"""Runs the examples of one page, in order: `python -m tests.docs.pages PAGE`, in a folder that holds `examples`.

| Block | What happens |
| `python` | It runs, in one namespace for the page |
| `sh` | Each `stanlite` command runs. Other commands install or measure, which `.ci/run` and the benchmarks' tests do |
| `stan` | It is saved, if its first line is a comment with a file's name, and otherwise checked |
| `text`, straight after one that runs | It is that block's output |
"""

import contextlib
import io
import re
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import stanlite

_FENCED = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
_NUMBER = re.compile(r"(-?\d+(?:\.\d+)?(?:e[-+]?\d+)?)")
_NEAR = 0.02  # Monte Carlo estimates differ between processors.


class Example(NamedTuple):
    language: str
    text: str
    line: int
    output: str | None = None


def examples(page):
    found, end = [], 0
    for match in _FENCED.finditer(page):
        language, text = match.groups()
        follows_code = (
            found and found[-1].language in ("python", "sh") and not page[end : match.start()].strip()
        )
        if language == "text" and follows_code:
            found[-1] = found[-1]._replace(output=text)
        else:
            found.append(Example(language, text, page.count("\n", 0, match.start()) + 1))
        end = match.end()
    return found


def reads_alike(shown, printed):
    """The same words, and nearly the same numbers. A last line of `...` stands for the rest."""
    if (lines := shown.splitlines())[-1:] == ["..."]:
        shown, printed = "\n".join(lines[:-1]), "\n".join(printed.splitlines()[: len(lines) - 1])
    left, right = (_NUMBER.split(" ".join(text.split())) for text in (shown, printed))
    return left[::2] == right[::2] and all(map(_is_near, left[1::2], right[1::2]))


def _is_near(shown, printed):
    """A Bayes factor has four figures, and differs by a share of itself."""
    is_factor = float(shown) > 1 and len(shown.partition("e")[0].replace(".", "")) <= 4
    return abs(float(shown) - float(printed)) <= _NEAR * (float(shown) if is_factor else 1)


def _python(example, path, namespace):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(compile("\n" * example.line + example.text, path, "exec"), namespace)
    return printed.getvalue()


def _shell(text):
    printed = ""
    for line in text.replace("\\\n", " ").splitlines():
        for command in line.split(" && "):
            if command.startswith("stanlite "):
                whole = f'"{sys.executable}" -m {command}'
                printed += subprocess.run(
                    whole, shell=True, check=True, stdout=subprocess.PIPE, text=True
                ).stdout
    return printed


def _stan(text):
    if named := re.match(r"// (\S+\.stan\w*)\n", text):
        Path(named[1]).write_text(text)
    else:
        stanlite.check(text)


def run(path):
    namespace = {"__name__": "__main__"}
    for example in examples(Path(path).read_text()):
        printed = ""
        if example.language == "python":
            printed = _python(example, path, namespace)
        elif example.language == "sh":
            printed = _shell(example.text)
        elif example.language == "stan":
            _stan(example.text)
        if example.output is not None and not reads_alike(example.output, printed):
            sys.exit(f"{path}:{example.line}: the page shows\n{example.output}\nbut it prints\n{printed}")


if __name__ == "__main__":
    run(sys.argv[1])
