"""R's dump format, as `stan_rdump` and `dump` write it. Nothing in it is evaluated."""

import math
import re
from typing import Any

import numpy as np

from stanlite.data.arrays import Array, Misfit, Unreadable
from stanlite.errors import DataError
from stanlite.syntax.files import normalise
from stanlite.syntax.spans import Source, Span

MAX_IMPLIED = 10_000_000  # Elements that a file may stand for with `1:n` and `integer(n)`.

_TOKEN = re.compile(
    r"""(?:\s|\#[^\n]*)*+
    (?P<token> (?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?L? | [A-Za-z.][\w.]*
        | "(?:[^"\\\n]|\\.)*+" | '[^'\n]*' | `[^`\n]*` | <- | . | $)""",
    re.VERBOSE,
)
_LABEL = re.compile(r"\s*=")
_PLAIN_NUMBERS = re.compile(r"(?:\s*+-?[0-9]++(?:\.[0-9]*+)?+(?:[eE][+-]?[0-9]++)?+L?+\s*+,){1,10000}+")
_IMAGINARY = re.compile(r"[+-][0-9.]++(?:[eE][+-]?[0-9]++)?i\b")
_COMPLEX_HINT = "write the real and imaginary parts along a last dimension, as `cbind(Re(z), Im(z))` does"
_TRUTHS = {"TRUE": "1", "FALSE": "0"}
_MISSING = {"NA", "NA_real_", "NA_integer_", "NA_character_"}
_ZEROS = {"integer", "double", "numeric", "logical"}
_OTHER_VALUE = re.compile(r"NULL\b|(?!c\b)[A-Za-z][\w.]*+[^\S\n]*+\(")
_HINT = "only numbers, `c(...)`, `1:n`, `integer(n)` and `structure(..., .Dim = ...)` are read"
_HINTS = {
    "list": 'write each variable on its own, as `rstan::stan_rdump` and `dump(c("N", "y"), "data.R")` do',
    ".Data": "this may be a BUGS file, whose arrays run by rows: write the data again with `rstan::stan_rdump`",
}


def looks_like_r_dump(text: str) -> bool:
    return re.match(r"""(?:\s|#[^\r\n]*)*+(?:["'`]?[\w.]++["'`]?\s*+(?:<-|=)|list\()""", text) is not None


def parse_r_dump(text: str, filename: str) -> dict[str, Any]:
    """Each variable as an array of floats, in which `NA` is masked."""
    reader = _Reader(Source(filename, normalise(text)))
    values: dict[str, Any] = {}
    while reader.token:
        if reader.token == "list" and reader.source.text.startswith("(", reader.end):
            raise reader.unexpected("a variable")
        name = reader.token.strip("\"'`")
        if name in values:
            raise reader.error(f"`{name}` is given twice", "remove one of them")
        reader.advance()
        if not reader.takes("="):
            reader.expect("<-")
        values[name] = reader.variable()
        reader.takes(";")
    return values


class _Reader:
    def __init__(self, source: Source) -> None:
        self.source = source
        self.token, self.start, self.end, self.implied = "", 0, 0, 0.0
        self.misfit: Misfit | None = None  # Why the variable being read is not numbers.
        self.advance()

    def advance(self) -> None:
        match = _TOKEN.match(self.source.text, self.end)
        assert match  # The end is a token too.
        self.token, self.start, self.end = match["token"], match.start("token"), match.end()

    def takes(self, token: str) -> bool:
        if found := self.token == token:
            self.advance()
        return found

    def expect(self, token: str) -> None:
        if not self.takes(token):
            raise self.unexpected(f"`{token}`")

    def error(self, problem: str, hint: str | None = None) -> DataError:
        return DataError(problem, Span(self.source, self.start, self.start + len(self.token)).location, hint)

    def unexpected(self, wanted: str) -> DataError:
        found = f"`{self.token[:40]}`" if self.token else "the end"
        problem = f"not valid R dump data: expected {wanted}, found {found}"
        return self.error(problem, _HINTS.get(self.token, _HINT))

    def variable(self) -> Array | Unreadable:
        self.misfit = None
        array = self.array()
        return array if self.misfit is None else Unreadable(array.shape if array.size else (), self.misfit)

    def array(self) -> Array:
        if not self.takes("structure"):
            is_vector = self.token == "c"
            values = self.vector()
            return _array(values, None if is_vector or len(values) != 1 else [])
        self.expect("(")
        values, shape = self.vector(), None
        while self.takes(","):
            attribute = self.token.strip("\"'`")
            self.advance()
            self.expect("=")
            if attribute in {"dim", ".Dim"} and (values or self.misfit is None):
                shape = self.dimensions(len(values))
                continue
            if attribute in {"levels", ".Label"}:
                self.misfit = Misfit("is a factor", hint="write its codes, from `as.integer`")
            elif attribute == "class" and self.token.strip("\"'") == "integer64":  # Its bits, as doubles.
                self.misfit = Misfit("is an `integer64`", hint="convert it with `as.numeric`")
            self.skip_argument()
        self.expect(")")
        return _array(values, shape)

    def dimensions(self, count: int) -> list[int]:
        sizes = self.vector()
        shape = [int(size) for size in sizes if size is not None and 0 <= size < 2**31 and size % 1 == 0]
        if not 0 < len(shape) == len(sizes) <= 32 or math.prod(shape) != count:
            raise self.error(f"these dimensions do not fit the {count} values before them")
        return shape if math.prod(filter(None, shape)) < 2**56 else [0]  # NumPy refuses more, even if empty.

    def skip_other_value(self) -> None:
        """`dump(ls())` writes lists and data frames too, which do harm only if they are used."""
        name = self.token
        problem = f"is R's `{name[:40]}{'(...)' * (name != 'NULL')}`, not plain numbers"
        self.misfit = self.misfit or Misfit(problem, hint=_HINTS.get(name, _HINT))
        self.advance()
        if self.takes("("):
            self.skip_argument()
            while self.takes(","):
                self.skip_argument()
            self.expect(")")

    def skip_argument(self) -> None:
        depth = 0
        while self.token and not (depth == 0 and self.token in {",", ")"}):
            depth += (self.token == "(") - (self.token == ")")
            self.advance()

    def vector(self) -> list[float | None]:
        if self.token in _ZEROS:
            self.advance()
            self.expect("(")
            count = 0 if self.token == ")" else self.count(self.number())
            self.expect(")")
            return [0.0] * count
        if _OTHER_VALUE.match(self.source.text, self.start):
            self.skip_other_value()
            return []
        if not self.takes("c"):
            return self.run()
        self.expect("(")
        values: list[float | None] = []
        while not self.takes(")"):
            if values:
                self.expect(",")
            while plain := _PLAIN_NUMBERS.match(self.source.text, self.start):  # Many at once, for speed.
                values += map(float, plain[0].replace("L", "").replace(",", " ").split())
                self.end = plain.end()
                self.advance()
            if _LABEL.match(self.source.text, self.end):
                self.advance()
                self.expect("=")
            values += self.run()
        return values

    def run(self) -> list[float | None]:
        """A number, or a range, which may count down."""
        if len(self.token) > 1 and self.token[0] in "\"'":
            hint = "write numbers without quotes, and code categories as 1, 2, ..."
            self.misfit = self.misfit or Misfit(f"holds the text {self.token[:40]}, not numbers", hint=hint)
            self.advance()
            return [None]
        first = self.number()
        if imaginary := _IMAGINARY.match(self.source.text, self.start):
            self.misfit = self.misfit or Misfit("is written with R's complex numbers", hint=_COMPLEX_HINT)
            self.end = imaginary.end()
            self.advance()
        if not self.takes(":"):
            return [first]
        last = self.number()
        if first is None or last is None:
            raise self.error("a range cannot end in NA")
        return [first + math.copysign(i, last - first) for i in range(self.count(abs(last - first) + 1))]

    def count(self, size: float | None) -> int:
        if size is None or not 0 <= size <= MAX_IMPLIED - self.implied:
            raise self.error(f"the ranges and zeros in a file may stand for 0 to {MAX_IMPLIED:,} elements")
        self.implied += size
        return int(size)

    def number(self) -> float | None:
        sign = -1 if self.takes("-") else 1
        self.takes("+")
        text = self.token
        try:
            value = None if text in _MISSING else float(_TRUTHS.get(text, text).removesuffix("L"))
        except ValueError:
            raise self.unexpected("a number") from None
        self.advance()
        return None if value is None else sign * value


def _array(values: list[float | None], shape: list[int] | None) -> Array:
    array = np.array(values, float)
    if None in values:
        array = np.ma.array(array, mask=[value is None for value in values])
    return array if shape is None else array.reshape(shape, order="F")  # R's first index runs fastest.
