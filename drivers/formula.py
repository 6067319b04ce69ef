"""Parses the formulas by which a profile works out a point from other values."""

import math
import operator
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache

from drivers.errors import ConfigError

MOST_BRACKETS = 40
TOKEN = re.compile(r"\d+(?:\.\d+)?|[A-Za-z_]\w*|[<>=]=|\S")

# Within a formula, a missing value is NaN, which carries through the arithmetic by itself.
Term = Callable[[Mapping[str, float | None]], float]
Operation = Callable[[float, float], float]


def _first_known(one: float, other: float) -> float:
    return one if math.isfinite(one) else other


def _comparison(holds: Callable[[float, float], bool]) -> Operation:
    return lambda one, other: math.nan if math.isnan(one + other) else float(holds(one, other))


def _of_known(combine: Callable[[list[float]], float]) -> Callable[..., float]:
    def apply(*values: float) -> float:
        known = [value for value in values if math.isfinite(value)]
        return combine(known) if known else math.nan

    return apply


def _choose(condition: float, then: float, otherwise: float = math.nan) -> float:
    return math.nan if math.isnan(condition) else then if condition else otherwise


# From the loosest binding to the tightest.
OPERATORS: tuple[dict[str, Operation], ...] = (
    {"or": _first_known},
    {
        "==": _comparison(operator.eq),
        "<": _comparison(operator.lt),
        ">": _comparison(operator.gt),
        "<=": _comparison(operator.le),
        ">=": _comparison(operator.ge),
    },
    {"+": operator.add, "-": operator.sub},
    {"*": operator.mul},
)
# Each function, with the fewest and the most arguments that it takes.
FUNCTIONS: dict[str, tuple[Callable[..., float], int, float]] = {
    "abs": (abs, 1, 1),
    "if": (_choose, 2, 3),
    "max": (_of_known(max), 1, math.inf),
    "min": (_of_known(min), 1, math.inf),
    "sum": (_of_known(sum), 1, math.inf),
}


@dataclass(frozen=True)
class Expression:
    names: frozenset[str]
    term: Term

    def evaluate(self, values: Mapping[str, float | None]) -> float | None:
        value = self.term(values)
        return round(value, 9) + 0.0 if math.isfinite(value) else None


@lru_cache(maxsize=512)
def parse(text: str) -> Expression:
    if text.count("(") > MOST_BRACKETS:
        raise ConfigError(f"formula has over {MOST_BRACKETS} brackets", "split it into parts")
    parser = _Parser(text)
    term = parser.expression()
    parser.expect("")
    return Expression(frozenset(parser.names), term)


class _Parser:
    def __init__(self, text: str) -> None:
        self.names: set[str] = set()
        self._tokens = ["", *reversed(TOKEN.findall(text))]  # The next is last, and "" the end.

    def expression(self, level: int = 0) -> Term:
        if level == len(OPERATORS):
            return self._operand()
        first, rest = self.expression(level + 1), []
        while self._tokens[-1] in OPERATORS[level]:
            rest.append((OPERATORS[level][self._tokens.pop()], self.expression(level + 1)))

        def fold(values: Mapping[str, float | None]) -> float:
            result = first(values)
            for operation, term in rest:
                result = operation(result, term(values))
            return result

        return fold if rest else first

    def expect(self, token: str) -> None:
        if not self._skip(token):
            raise _unreadable()

    def _skip(self, token: str) -> bool:
        if self._tokens[-1] != token:
            return False
        self._tokens.pop()
        return True

    def _operand(self) -> Term:
        if self._skip("("):
            term = self.expression()
            self.expect(")")
            return term
        token = self._tokens.pop()
        if token[:1].isdecimal():
            number = float(token)
            return lambda _: number
        if token == "or" or not re.match("[A-Za-z_]", token):
            raise _unreadable()
        if token in FUNCTIONS and self._skip("("):
            return self._call(token)
        self.names.add(token)
        return lambda values: math.nan if (value := values[token]) is None else value

    def _call(self, name: str) -> Term:
        function, fewest, most = FUNCTIONS[name]
        arguments = [self.expression()]
        while self._skip(","):
            arguments.append(self.expression())
        self.expect(")")
        if not fewest <= len(arguments) <= most:
            cause = f"formula gives {name} the wrong number of values"
            raise ConfigError(cause, "write abs(x) or if(condition, then, otherwise)")
        return lambda values: function(*[argument(values) for argument in arguments])


def _unreadable() -> ConfigError:
    remedy = (
        f"join names and numbers with +, -, *, a comparison or `or`, or use {', '.join(FUNCTIONS)}"
    )
    return ConfigError("formula cannot be read", remedy)
