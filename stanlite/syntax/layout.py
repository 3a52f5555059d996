"""Where the tokens of a valid program go: on which lines, with which spaces, and where a line may break."""

from dataclasses import dataclass

from stanlite.syntax.brackets import TYPE_KEYWORDS, Outline
from stanlite.syntax.lexer import CLOSERS, Token
from stanlite.syntax.printer import PRECEDENCE

_NUMBERS = {"INTEGER", "DECIMAL", "FRACTION", "IMAGINARY"}
_OPERAND_ENDS = _NUMBERS | {"NAME", ")", "]", "}", "'"}
_TAKE_BRACKETS = TYPE_KEYWORDS | {"array", "tuple", "target", "print", "reject", "fatal_error", "profile"}
_AFTER_COMMA = -1  # Looser than any operator.


@dataclass(slots=True)
class Word:
    token: Token
    spaced: bool = False  # From the word before.
    tightness: tuple[int, int] | None = None  # Bracket depth and precedence, if a line may break before it.
    nesting: int = 0  # 1 if it opens a bracket within the line, -1 if it closes one.


@dataclass(slots=True)
class Line:
    depth: int
    words: list[Word]


def lay_out(tokens: list[Token]) -> list[Line]:
    layout = _Layout(tokens)
    while layout.position < len(tokens) - 1:
        layout.statement(0)
    return layout.lines


class _Layout(Outline):
    def __init__(self, tokens: list[Token]) -> None:
        super().__init__(tokens)
        self.position = 0
        self.lines: list[Line] = []

    def statement(self, depth: int, joined: bool = False) -> None:
        """A statement, function or block of the program; `joined` goes on with the last line."""
        if not joined:
            self.lines.append(Line(depth, []))
        kind = self.kind(self.position)
        if kind in {"if", "for", "while"}:
            self.take(self.partners[self.position + 1] + 1)
            braced = self.body(depth)
            if kind == "if" and self.kind(self.position) == "else":
                if not braced:
                    self.lines.append(Line(depth, []))
                self.take(self.position + 1)
                if self.kind(self.position) == "if":
                    self.statement(depth, joined=True)
                else:
                    self.body(depth)
            return
        end = next(
            i
            for i in self.surface(self.position, len(self.tokens))
            if self.kind(i) == ";" or self.is_block(i)
        )
        if self.kind(end) == ";":
            self.take(end + 1)
        else:
            self.take(end)
            self.body(depth)

    def body(self, depth: int) -> bool:
        """Whether it was in braces."""
        if not self.is_block(self.position):
            self.statement(depth + 1)
            return False
        closer = self.partners[self.position]
        self.brace()
        while self.position < closer:
            self.statement(depth + 1)
        self.lines.append(Line(depth, []))
        self.brace()
        return True

    def is_block(self, opener: int) -> bool:
        """An array expression ends in an expression, and a block in a statement."""
        if self.kind(opener) != "{":
            return False
        last = self.partners[opener]
        while self.kind(last) == "}":
            last -= 1
        return self.kind(last) in {";", "{"}

    def brace(self) -> None:
        self.lines[-1].words.append(Word(self.tokens[self.position], spaced=True))
        self.position += 1

    def take(self, stop: int) -> None:
        """Add the tokens before `stop` to the last line."""
        questions = [0]  # For each open bracket, how many `?` await their `:`.
        angles: set[int] = set()
        constraint_depth, before, follows_operand, space_next = -1, "", False, True
        for i in range(self.position, stop):
            word, kind, depth = Word(self.tokens[i], space_next), self.kind(i), len(questions)
            if before in {",", "|"} and kind not in CLOSERS.values():
                word.tightness = (depth, _AFTER_COMMA)
            space_next = True
            if kind == "<" and before in TYPE_KEYWORDS:
                angles = {i, self.constraints_end(i - 1) - 1}
                constraint_depth = depth + 1
            if kind in CLOSERS or (i in angles and kind == "<"):
                questions.append(0)
                if follows_operand or before in _TAKE_BRACKETS or i - 1 in angles:
                    word.spaced = False
                word.nesting, space_next = 1, False
            elif kind in CLOSERS.values() or i in angles:
                questions.pop()
                word.nesting, word.spaced = -1, before == "|"
                constraint_depth = -1 if i in angles else constraint_depth
            elif kind in {",", ";", "'"} or (kind == "FRACTION" and follows_operand):
                word.spaced = kind == "FRACTION" and before in _NUMBERS and before != "FRACTION"
            elif (kind == ":" and not questions[-1]) or (kind == "=" and depth == constraint_depth):
                word.spaced, space_next = before == ",", False
            elif kind in {"-", "+", "!"} and not follows_operand:
                space_next = False
            elif kind in PRECEDENCE or kind == ":":
                questions[-1] += (kind == "?") - (kind == ":")
                word.tightness = (depth, PRECEDENCE.get(kind, 0))
            self.lines[-1].words.append(word)
            before, follows_operand = kind, kind in _OPERAND_ENDS
        self.position = stop
