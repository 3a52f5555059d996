"""The pieces of a report as HTML. Each takes plain text, and escapes it."""

import base64
import io
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path

from stanlite.output_files import FileKind
from stanlite.plots import canvas
from stanlite.results.evidence import Verdict
from stanlite.results.provenance import Provenance
from stanlite.results.tables import Table, escaped, prose

# The policy lets the page load nothing and run nothing, whatever is in it.
_START = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
"""
_GENERATOR = '<meta name="generator" content="stanlite {kind} report">\n'
_REST = """<title>{title}</title>
<style>{style}</style>
</head>
<body><main>
<h1>{title}</h1>
{body}
</main></body>
</html>
"""
_STYLE = """
body { margin: 0; color: #22262b; background: #fff; font: 15px/1.5 system-ui, "Segoe UI", sans-serif; }
main { max-width: 58rem; margin: 0 auto; padding: 2rem 1.2rem 4rem; overflow-wrap: break-word; }
h1 { font-size: 1.7rem; line-height: 1.25; margin: 0 0 0.6rem; }
h2 { font-size: 1.25rem; margin: 2.4rem 0 0.7rem; padding-top: 0.8rem; border-top: 1px solid #d9dde2; }
h3 { font-size: 1rem; margin: 1.8rem 0 0.4rem; }
table { border-collapse: collapse; margin: 0.4rem 0 0.6rem; font-size: 0.92rem; }
th { font-weight: 600; }
th, td { border-bottom: 1px solid #e8ebee; vertical-align: top; }
thead th { border-bottom-color: #8a9099; white-space: nowrap; }
code, pre { font: 0.84rem/1.45 ui-monospace, Menlo, Consolas, monospace; }
pre { background: #f5f6f8; padding: 0.8rem 1rem; overflow-x: auto; }
figure { margin: 1.4rem 0; break-inside: avoid; }
img { display: block; width: 100%; max-width: 46rem; }
figcaption, .reason { color: #5b626b; font-size: 0.88rem; }
figcaption { margin-top: 0.4rem; }
summary { cursor: pointer; color: #33669a; margin-top: 0.5rem; }
.verdict { font-size: 1.08rem; margin: 0 0 1rem; padding: 0.6rem 0.9rem; border-left: 4px solid #33669a;
  background: #eef3f8; }
.verdict.imprecise { border-color: #b8620a; background: #fdf5e9; }
.verdict.doubtful { border-color: #cc3311; background: #fbefec; }
.split { width: 100%; }
.split th, .split td { text-align: left; padding: 0.35em 0.9em 0.35em 0; }
.role { font-weight: 600; color: #33669a; }
.role.likelihood { color: #00786b; }
.role.unsure { color: #cc3311; }
.graph .drawing { overflow-x: auto; margin-bottom: 0.6rem; }
.graph svg { max-width: 100%; }
.graph text { font: 12px ui-monospace, Menlo, Consolas, monospace; text-anchor: middle; fill: #22262b; }
.graph rect { fill: #fff; stroke: #22262b; }
.graph path { fill: none; stroke: currentColor; stroke-width: 1.4; }
.graph polygon { fill: currentColor; }
.graph .reads { color: #8a9099; stroke-width: 1; }
.graph .outcome rect { fill: #c4c9d0; }
.graph .data rect { stroke: #8a9099; stroke-dasharray: 1.5 2.5; }
.graph .data text { fill: #5b626b; }
.graph .prior { color: #33669a; }
.graph .prior rect { fill: #dfe9f4; stroke: currentColor; }
.graph .likelihood { color: #00786b; }
.graph .likelihood rect { fill: currentColor; stroke: currentColor; }
.graph .likelihood text { fill: #fff; }
.graph .unsure { color: #cc3311; }
.graph .unsure rect { fill: #fbefec; stroke: currentColor; stroke-width: 1.6; stroke-dasharray: 5 2; }
td { white-space: nowrap; }
.record td, .split td + td + td { white-space: normal; overflow-wrap: anywhere; }
.record th { white-space: nowrap; }
"""
_LONGEST_CODE = 400
_LONGEST_HEAD = 2**16  # Characters, up to the verdict.


def page(kind: str, title: str, parts: Iterable[str]) -> str:
    rest = _REST.format(title=escaped(title), style=_STYLE, body="\n".join(parts))
    return _START + _GENERATOR.format(kind=kind) + rest


def report_file(kind: str) -> FileKind:
    """The reports of a `fit`, an `evidence`, a `comparison` or an `analysis`. One that names no kind counts as any."""

    def is_one(path: Path) -> bool:
        with path.open(encoding="utf-8", errors="replace") as file:
            head = file.read(_LONGEST_HEAD).replace(_GENERATOR.format(kind=kind), "", 1)
        return head.startswith(f"{_START}<title>") and '</h1>\n<p class="verdict' in head

    return FileKind(f"a report of the kind `{kind}`", is_one)


def heading(level: int, text: str) -> str:
    return f"<h{level}>{escaped(text)}</h{level}>"


def paragraph(text: str) -> str:
    return f"<p>{prose(text)}</p>"


def folded(label: str, html: str) -> str:
    """What a reader may open."""
    return f"<details><summary>{prose(label)}</summary>{html}</details>"


def verbatim(text: str) -> str:
    return f"<pre>{escaped(text)}</pre>"


def verdict(text: str, word: Verdict, has_code: bool = False) -> str:
    style = {"reliable": "", "imprecise": " imprecise"}.get(word, " doubtful")
    return f'<p class="verdict{style}">{(prose if has_code else escaped)(text)}</p>'


def figure(draw: Callable[[], canvas.Figure], caption: str) -> str:
    """As an image, so that nothing in a label can be taken as part of the page."""
    import matplotlib

    file = io.BytesIO()
    # Letters stay letters, which the browser draws in any script, whatever matplotlib's fonts lack.
    settings = {"svg.fonttype": "none", "svg.hashsalt": "stanlite", "text.usetex": False}
    with canvas.detached(), matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph |Matplotlib currently does not support")
        draw().savefig(file, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    image = f"data:image/svg+xml;base64,{base64.b64encode(file.getvalue()).decode()}"
    return f'<figure><img alt="{escaped(caption)}" src="{image}"><figcaption>{prose(caption)}</figcaption></figure>'


def split(source: Provenance) -> str:
    """Each term with its place, role and reason."""
    several = len({term.file for term in source.terms}) > 1
    rows = []
    for term in source.terms:
        place = f"{term.file}:{term.line}" if several else f"line {term.line}"
        code = term.code if len(term.code) <= _LONGEST_CODE else term.code[:_LONGEST_CODE] + "…"
        kind = escaped(term.role) if term.sure else "unsure"
        rows.append(
            f'<tr><td>{escaped(place)}</td><td class="role {kind}">{escaped(term.role)}{"?" * (not term.sure)}</td>'
            f'<td><code>{escaped(code)}</code><div class="reason">{prose(term.reason)}</div></td></tr>'
        )
    observed = ", ".join(f"`{name}`" for name in source.observed) or "nothing"
    head = "<thead><tr><th>place</th><th>role</th><th>term</th></tr></thead>"
    return f'{paragraph(f"Observed: {observed}.")}<table class="split">{head}<tbody>{"".join(rows)}</tbody></table>'


def record(source: Provenance) -> str:
    """The seed, versions and hashes, and the program."""
    rows = {
        "seed": None if source.seed is None else str(source.seed),
        "settings": ", ".join(f"{name}={value}" for name, value in source.settings.items()),
        "versions": ", ".join(f"{name} {version}" for name, version in source.versions.items()),
        "program SHA-256": source.program_hash,
        "data SHA-256": source.data_hash,
    }
    table = f'<div class="record">{Table([(name, text) for name, text in rows.items() if text]).html()}</div>'
    if source.stan_code is None:
        return table
    return table + folded("The program, as stanlite printed it", verbatim(source.stan_code))
