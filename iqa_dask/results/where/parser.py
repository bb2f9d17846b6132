"""Expressions such as `photo >= 50 and (aspect < 2 or shard in ('a.tar', 'b.tar'))`.

Each method of the parser reads one level of this grammar, from the loosest to the tightest:

    conditions  either {"," either}
    either      both {"or" both}
    both        negation {"and" negation}
    negation    "not" negation | comparison
    comparison  sum [SIGN sum | ["not"] "in" "(" sum {"," sum} ")" | "is" ["not"] "null"]
    sum         product {("+" | "-") product}
    product     factor {("*" | "/") factor}
    factor      "-" factor | NUMBER | 'TEXT' | true | false | NAME | `NAME` | percentile "(" NAME ")" | "(" either ")"

As in SQL, a comparison with what is absent is neither true nor false, even under `not`, and so keeps no row.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial, reduce
from typing import NamedTuple

import pyarrow.compute as pc

from iqa_dask.errors import UsageError
from iqa_dask.results.where.plain import COMPARISONS, value_test
from iqa_dask.results.where.terms import Kind, Names, Term, as_floats, constant
from iqa_dask.tables import TEXT, ArrowColumn

_TOKEN = re.compile(
    r"""(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d{1,3})?(?![\w.])) | (?P<word>\w+) | (?P<name>`[^`]+`)
    | (?P<text>'(?:[^']|'')*'|"(?:[^"]|"")*") | (?P<sign>[<>=!]=|<>|[-+*/(),<>=]) | (?P<other>\S)""",
    re.VERBOSE,
)
_KEYWORDS = ("and", "or", "not", "in", "is", "null")
_ARITHMETIC = {"+": pc.add, "-": pc.subtract, "*": pc.multiply, "/": pc.divide}
_MIRRORED = {"<": ">", ">": "<", "<=": ">=", ">=": "<="}
_IN_WORDS = {"number": "a number", "text": "text", "truth": "true or false"}
_DEEPEST = 30  # brackets
_MOST_OPERATIONS = 100  # of arithmetic
_SHOWN = 24  # characters from the place of a mistake

Part = tuple[str, Term]
"""A condition with its own text."""


class _Token(NamedTuple):
    kind: str
    text: str
    at: int


class _PlacedError(UsageError):
    pass


class Parser:
    def __init__(self, text: str, names: Names) -> None:
        self._text = text
        self._names = names
        self._depth = self._operations = 0
        tokens = [_Token(str(found.lastgroup), found[0], found.start()) for found in _TOKEN.finditer(text)]
        self._tokens = [_Token("end", "", len(text)), *reversed(tokens)]

    def conditions(self) -> list[Part]:
        """Return the conditions that a row must all meet."""
        parts: list[Part] = []
        while not parts or self._accept(","):
            start = self._next.at
            joined = self._both()
            term = self._alternatives(joined)
            parts += [(self._since(start), term)] if term else joined
        if self._next.kind != "end":
            raise self._mistake("Here 'and', 'or' or the end was expected. Text with spaces or signs needs quotes.")
        return parts

    def _either(self) -> Term:
        start = self._next
        first = self._negation()
        if self._next.text.lower() not in ("and", "or"):
            return first  # which may be a number in brackets
        joined = self._both(self._require(first, "truth", start))
        return self._alternatives(joined) or _all_of(joined)

    def _alternatives(self, first: list[Part]) -> Term | None:
        terms = [_all_of(first)]
        while self._accept("or"):
            terms.append(_all_of(self._both()))
        return _any_of(terms) if terms[1:] else None

    def _both(self, first: Term | None = None) -> list[Part]:
        parts = [("", first)] if first else []
        while not parts or self._accept("and"):
            start = self._next
            term = self._require(self._negation(), "truth", start)
            parts.append((self._since(start.at), term))
        return parts

    def _negation(self) -> Term:
        if not self._accept("not"):
            return self._comparison()
        start = self._next
        with self._nested():
            return _combined("truth", pc.invert, self._require(self._negation(), "truth", start))

    def _comparison(self) -> Term:
        left = self._sum()
        if sign := self._accept(*COMPARISONS, "<>"):
            return self._compared(left, "!=" if sign == "<>" else sign)
        is_null_test, is_negated = self._accept("is"), self._accept("not")
        if is_null_test:
            self._expect("null")
            term = _combined("truth", _is_empty if left.kind == "text" else pc.is_null, left)
        elif is_negated or self._next.text.lower() == "in":
            self._expect("in")
            self._expect("(")
            choices = [self._compared(left, "=")]
            while self._accept(","):
                choices.append(self._compared(left, "="))
            self._expect(")")
            term = _any_of(choices)
        else:
            return left
        return _combined("truth", pc.invert, term) if is_negated else term

    def _compared(self, left: Term, sign: str) -> Term:
        """Read the right side of a comparison. Beside text, a word that names no column of text is a value."""
        start = self._next
        is_word = left.kind == "text" and start.kind == "word" and start.text.lower() not in _KEYWORDS
        if is_word and (start.text not in self._names or self._names.term(start.text).kind != "text"):
            right = constant("text", self._tokens.pop().text, start.text)
        else:
            right = self._sum()
        if right.field is not None and left.written is not None:
            left, right, sign = right, left, _MIRRORED.get(sign, sign)
        if left.field is not None and right.written is not None:
            with self._placing(start):
                test = value_test(left.field, sign, right.written)
            return _combined("truth", lambda values: pc.if_else(pc.is_null(values), None, test(values)), left)
        self._require(right, left.kind, start)
        return _combined("truth", partial(_compare, left.kind, sign), left, right)

    def _sum(self) -> Term:
        return self._arithmetic(("+", "-"), partial(self._arithmetic, ("*", "/"), self._factor))

    def _arithmetic(self, signs: tuple[str, str], operand: Callable[[], Term]) -> Term:
        start = self._next
        term = operand()
        while sign := self._accept(*signs):
            self._operations += 1
            if self._operations > _MOST_OPERATIONS:
                raise self._mistake("It is too long.")
            left, start = self._require(term, "number", start), self._next
            term = _combined("number", partial(_calculate, sign), left, self._require(operand(), "number", start))
        return term

    def _factor(self) -> Term:
        token = self._next
        if self._accept("("):
            with self._nested():
                term = self._either()
            self._expect(")")
            return term
        minus = self._accept("-")
        if self._next.kind == "number" or self._next.text.lower() in ("inf", "infinity"):
            written = minus + self._tokens.pop().text
            return constant("number", float(written), written)
        if minus:
            with self._nested():
                operand = self._require(self._factor(), "number", token)
            return _combined("number", lambda values: pc.negate(as_floats(values)), operand)
        if token.kind == "text":
            value = self._tokens.pop().text[1:-1].replace(2 * token.text[0], token.text[0])
            return constant("text", value, value)
        if truth := self._accept("true", "false"):
            return constant("truth", truth == "true", truth)
        return self._named()

    def _named(self) -> Term:
        token = self._next
        if token.text.lower() == "null":
            raise self._mistake("Nothing equals null; write 'is null' or 'is not null'.")
        name = self._name()
        if not self._accept("("):
            with self._placing(token):
                return self._names.term(name)
        if name.lower() != "percentile":
            raise self._mistake("The only function is percentile(COLUMN).", token)
        with self._placing(self._next):
            term = self._names.percentile(self._name())
        self._expect(")")
        return term

    def _name(self) -> str:
        if self._next.kind not in ("word", "name") or self._next.text.lower() in _KEYWORDS:
            raise self._mistake("Here a column, a number or text in quotes was expected.")
        return self._tokens.pop().text.strip("`")

    @property
    def _next(self) -> _Token:
        return self._tokens[-1]

    def _accept(self, *texts: str) -> str:
        return self._tokens.pop().text.lower() if self._next.text.lower() in texts else ""

    def _expect(self, text: str) -> None:
        if not self._accept(text):
            raise self._mistake(f"Here '{text}' was expected.")

    def _since(self, start: int) -> str:
        return self._text[start : self._next.at].strip()

    def _require(self, term: Term, kind: Kind, start: _Token) -> Term:
        if term.kind != kind:
            wanted = "a condition, such as photo>=50," if kind == "truth" else _IN_WORDS[kind]
            raise self._mistake(f"Here {wanted} was expected, and this is {_IN_WORDS[term.kind]}.", start)
        return term

    @contextmanager
    def _nested(self) -> Iterator[None]:
        self._depth += 1
        if self._depth > _DEEPEST:
            raise self._mistake("It is nested too deeply.")
        yield
        self._depth -= 1

    @contextmanager
    def _placing(self, token: _Token) -> Iterator[None]:
        try:
            yield
        except _PlacedError:
            raise
        except UsageError as error:
            raise self._mistake(str(error).replace("--where compares", "It compares"), token) from None

    def _mistake(self, what: str, token: _Token | None = None) -> _PlacedError:
        at = (token or self._next).at
        rest = self._text[at:]
        place = f"at character {at + 1}, '{rest[:_SHOWN]}{'...' if rest[_SHOWN:] else ''}'" if rest else "at its end"
        return _PlacedError(f"--where '{self._text[:200]}' has a mistake {place}. {what}")


def _combined(kind: Kind, function: Callable[..., ArrowColumn], *terms: Term) -> Term:
    return Term(
        kind,
        lambda rows, start: function(*(term.values(rows, start) for term in terms)),
        frozenset().union(*(term.titles for term in terms)),
    )


def _all_of(parts: list[Part]) -> Term:
    return _combined("truth", lambda *values: reduce(pc.and_kleene, values), *(term for _, term in parts))


def _any_of(terms: list[Term]) -> Term:
    return _combined("truth", lambda *values: reduce(pc.or_kleene, values), *terms)


def _compare(kind: Kind, sign: str, *sides: ArrowColumn) -> ArrowColumn:
    alike = [as_floats(side) if kind == "number" else side.cast(TEXT) if kind == "text" else side for side in sides]
    return pc.call_function(COMPARISONS[sign][0], alike)


def _calculate(sign: str, left: ArrowColumn, right: ArrowColumn) -> ArrowColumn:
    """Calculate in floats. What is divided by zero is absent."""
    left, right = as_floats(left), as_floats(right)
    return as_floats(_ARITHMETIC[sign](left, pc.if_else(pc.equal(right, 0), None, right) if sign == "/" else right))


def _is_empty(texts: ArrowColumn) -> ArrowColumn:
    """Test for absent text, which results show as empty."""
    return pc.equal(texts, "").fill_null(True)
