"""Syntax that Stan has removed, rewritten token by token, so that the parser and the formatter share it."""

from dataclasses import dataclass, replace

from stanlite.syntax.brackets import CONSTRAINT_KEYWORDS, TYPE_KEYWORDS, Outline
from stanlite.syntax.lexer import Token
from stanlite.syntax.spans import Span

# Keywords that programs for some earlier Stan could use as names.
_ONCE_FREE = CONSTRAINT_KEYWORDS | {"array", "jacobian", "profile", "fatal_error", "tuple"}
_ONCE_FREE_TYPES = {kind for kind in TYPE_KEYWORDS if kind.startswith(("complex", "sum_to_zero"))}
_ONCE_FREE_TYPES |= {"column_stochastic_matrix", "row_stochastic_matrix"}


@dataclass(frozen=True, slots=True)
class Removal:
    """One use of something that Stan no longer has."""

    span: Span
    what: str
    instead: str


class Editor(Outline):
    """Gathers edits by position. New tokens take the place in the file of the one that they stand by."""

    def __init__(self, tokens: list[Token], removals: list[Removal]) -> None:
        super().__init__(tokens)
        self.removals = removals
        self.edits: dict[int, list[Token]] = {}

    def note(self, position: int, what: str, instead: str) -> None:
        self.removals.append(Removal(self.tokens[position].span, what, instead))

    def made(self, position: int, *texts: str, kind: str | None = None) -> list[Token]:
        return [replace(self.tokens[position], kind=kind or text, text=text) for text in texts]

    def put(self, position: int, *texts: str, kind: str | None = None) -> None:
        self.edits[position] = self.made(position, *texts, kind=kind)

    def current(self, position: int) -> list[Token]:
        return self.edits.setdefault(position, [self.tokens[position]])

    def result(self) -> list[Token]:
        if not self.edits:
            return self.tokens
        return [new for position, old in enumerate(self.tokens) for new in self.edits.get(position, [old])]


def free_names(editor: Editor) -> None:
    """A word that is now reserved is a name wherever it can be, if the program declares it."""
    found = [
        i
        for i, token in enumerate(editor.tokens)
        if token.kind in _ONCE_FREE or token.kind in _ONCE_FREE_TYPES
    ]
    if not found:
        return
    after_types = {editor.type_end(i) for i, token in enumerate(editor.tokens) if token.kind in TYPE_KEYWORDS}
    names = set()
    for i in found:
        before, word, after = editor.kind(i - 1), editor.kind(i), editor.kind(i + 1)
        if word not in names and (
            (i in after_types and after in {";", ",", "=", "[", "(", ")"})
            or (before, after) in {("(", "in"), ("void", "("), (",", ";")}
            or (before == after == "," and word in _ONCE_FREE)
        ):
            names.add(word)
            editor.note(i, f"`{word}` as a name", "another name")
    for i in found:
        if editor.kind(i) in names and (i in after_types or not _is_keyword(editor, i)):
            editor.put(i, editor.kind(i), kind="NAME")


def _is_keyword(editor: Editor, i: int) -> bool:
    word = editor.kind(i)
    if word in CONSTRAINT_KEYWORDS:
        opener = editor.nearest("<", i)[0]
        in_constraints = editor.kind(opener - 1) in TYPE_KEYWORDS and editor.nearest(">", i)[0] < opener
        return in_constraints and editor.kind(i + 1) == "="
    if word == "array":
        return editor.kind(i + 1) == "[" and editor.kind(editor.type_end(i)) in TYPE_KEYWORDS
    return word == "profile" and editor.kind(i + 2) == "STRING"


def arrows(editor: Editor) -> None:
    """`x <- y;` assigns only where a statement starts with `x`: elsewhere it is "less than minus"."""
    tokens = editor.tokens
    for i, token in enumerate(tokens):
        if token.kind == "<" and tokens[i + 1].kind == "-" and tokens[i + 1].start == token.end:
            start = i - 1
            while editor.kind(start) == "]" and start in editor.partners:
                start = editor.partners[start] - 1
            end = editor.nearest(";", i)[1]
            if (
                editor.kind(start) == "NAME"
                and editor.kind(start - 1) in {"", ";", "{", "}", ")", "else"}
                and editor.nearest("~", i)[1] >= end < len(tokens)
                and editor.depths[end] >= editor.depths[i]
                and not (editor.kind(start - 1) == "{" and editor.partners.get(start - 1, end) < end)
            ):
                editor.note(i, "assignment with `<-`", "`=`")
                editor.put(i, "=")
                editor.put(i + 1)


def array_types(editor: Editor) -> None:
    """`real y[N]` to `array[N] real y`, and `real[] y` to `array[] real y`."""
    for i, token in enumerate(editor.tokens):
        if token.kind not in TYPE_KEYWORDS or editor.kind(i - 1) == "]":
            continue
        end = editor.type_end(i)
        if editor.kind(i + 1) == "[" and editor.kind(i + 2) in {",", "]"} and i + 1 in editor.partners:
            opener = i + 1
            editor.note(opener, "`[]` after a type", f"`array[] {token.text}` for `{token.text}[]`")
        elif (editor.kind(end), editor.kind(end + 1)) == ("NAME", "[") and end + 1 in editor.partners:
            opener = end + 1
            if editor.kind(editor.partners[opener] + 1) not in {";", "="} and _on_one_line(editor, opener):
                continue  # Never valid, and in `real a[2], b;` it would make `b` an array.
            editor.edits[end] = [replace(editor.tokens[end], end=editor.tokens[editor.partners[opener]].end)]
            editor.note(opener, "array sizes after the name", "`array[N] real y;` for `real y[N];`")
        else:
            continue
        sizes = range(opener, editor.partners[opener] + 1)
        editor.current(i)[:0] = editor.made(i, "array") + editor.tokens[sizes.start : sizes.stop]
        for position in sizes:
            editor.put(position)


def _on_one_line(editor: Editor, opener: int) -> bool:
    """Whether what follows the sizes is more than the next statement after a missing semicolon."""
    closer, after = editor.tokens[editor.partners[opener] : editor.partners[opener] + 2]
    return after.kind in {",", "[", ")"} or "\n" not in closer.source.text[closer.end : after.start]
