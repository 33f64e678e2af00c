"""The text of a formula as a tree. Nothing in it is ever run as Python."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from typing import Literal, NamedTuple, NoReturn

from bcdf.errors import InputError

NAME = r"[^\W\d]\w*"
_TOKEN = re.compile(
    rf"""(?P<number>(?:\d+(?:_\d+)*\.?\d*|\.\d+)(?:[eE][-+]?\d{{1,4}})?%?)
    |(?P<name>{NAME})
    |(?P<quoted>'[^']*'|"[^"]*")
    |(?P<mark><=|>=|==|\S)""",
    re.VERBOSE,
)
_DEEPEST = 30
_HINTS = {
    "<": "Write <=, since an optimum may lie on its limit.",
    ">": "Write >=, since an optimum may lie on its limit.",
    "=": "Write ==, <= or >=.",
    "@": "Write sum(a * b).",
    "^": "There are no powers.",
    "&": "Separate conditions with commas.",
    "and": "Separate conditions with commas.",
}

Kind = Literal["number", "name", "select", "call", "negative", "arithmetic", "comparison"]


@dataclass(frozen=True)
class Node:
    """`words` are a name, a function, the labels selected, or the operators between the parts."""

    kind: Kind
    text: str
    words: tuple[str, ...] = ()
    parts: tuple["Node", ...] = ()
    number: float = 0.0


class _Token(NamedTuple):
    kind: str
    text: str
    start: int


def parse(text: str) -> Node:
    parser = _FormulaParser(" ".join(text.splitlines()))
    node = parser.comparison()
    if parser.next.kind != "end":
        parser.refuse("an operator")
    return node


class _FormulaParser:
    def __init__(self, text: str) -> None:
        self._text, self._at, self._depth = text, 0, 0
        matches = _TOKEN.finditer(text)
        self._tokens = [_Token(match.lastgroup or "", match[0], match.start()) for match in matches]
        self._tokens.append(_Token("end", "", len(text)))

    @property
    def next(self) -> _Token:
        return self._tokens[self._at]

    def comparison(self) -> Node:
        return self._chain("comparison", ("<=", ">=", "=="), self._sum)

    def refuse(self, expected: str) -> NoReturn:
        token = self.next
        before = self._text[: token.start].strip()[-30:]
        where = f"after `{before}`" if before else "at the start"
        found = "the formula ends" if token.kind == "end" else f"found `{token.text}`"
        raise InputError(f"expected {expected} {where}, but {found}. {_HINTS.get(token.text, '')}".rstrip())

    def _sum(self) -> Node:
        return self._chain("arithmetic", ("+", "-"), self._product)

    def _product(self) -> Node:
        return self._chain("arithmetic", ("*", "/"), self._signed)

    def _chain(self, kind: Kind, operators: tuple[str, ...], part: Callable[[], Node]) -> Node:
        start, words, parts = self.next.start, [], [part()]
        while self.next.text in operators:
            words.append(self._take().text)
            parts.append(part())
        return Node(kind, self._since(start), tuple(words), tuple(parts)) if words else parts[0]

    def _signed(self) -> Node:
        start = self.next.start
        self._depth += 1
        if self._depth > _DEEPEST:
            raise InputError("the formula is nested too deeply. Name its parts in [outcomes].")
        if self._skip("-"):
            part = self._signed()
            node = Node("negative", self._since(start), parts=(part,))
        elif self._skip("+"):
            node = self._signed()
        else:
            node = self._atom()
            if labels := self._labels():
                node = Node("select", self._since(start), labels, (node,))
        self._depth -= 1
        return node

    def _atom(self) -> Node:
        token = self.next
        if token.kind == "number":
            # In decimal, so that 0.7% is the very float that 0.007 is.
            number = float(Decimal(self._take().text.rstrip("%")).scaleb(-2 * token.text.endswith("%")))
            if math.isinf(number):
                raise InputError(f"{token.text} is too large a number.")
            return Node("number", token.text, number=number)
        if self._skip("("):
            inner = self._sum()
            self._close(")")
            return inner
        if token.kind != "name":
            self.refuse("a name or a number")
        self._take()
        if not self._skip("("):
            return Node("name", token.text, (token.text,))
        arguments = [self.comparison()]
        while self._skip(","):
            arguments.append(self.comparison())
        self._close(")")
        return Node("call", self._since(token.start), (token.text,), tuple(arguments))

    def _labels(self) -> tuple[str, ...]:
        if self._skip("."):
            return (self._label(),)
        if not self._skip("["):
            return ()
        labels = [self._label()]
        while self._skip(","):
            labels.append(self._label())
        self._close("]")
        return tuple(labels)

    def _label(self) -> str:
        if self.next.kind not in ("name", "quoted"):
            self.refuse("a name, or one in 'quotes',")
        token = self._take()
        return token.text[1:-1] if token.kind == "quoted" else token.text

    def _take(self) -> _Token:
        self._at += 1
        return self._tokens[self._at - 1]

    def _skip(self, mark: str) -> bool:
        return self.next.text == mark and bool(self._take())

    def _close(self, mark: str) -> None:
        if not self._skip(mark):
            self.refuse(f"`{mark}`")

    def _since(self, start: int) -> str:
        return self._text[start : self.next.start].strip()
