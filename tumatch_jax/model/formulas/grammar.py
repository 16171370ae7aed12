"""Parse a formula into terms, refusing arithmetic that the grammar would read as something else."""

import itertools
import math
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

from ...support.errors import InputError, TooLargeError

_CURE = "for arithmetic or a condition, put it inside I(), as in I((a - b)**2)"
_MOST_TERMS = 20_000  # that expanding a formula goes through
_MOST_TUPLES = 10**6  # formulaic lists every tuple of a power's terms


class _Expanded(NamedTuple):
    """Stands for a branch of formulaic's tree, so that no operator above expands it again."""

    terms: Any

    def to_terms(self, context: Any = None) -> Any:
        return self.terms


def parse(text: str, variables: Collection[str]) -> tuple[list[Any], Callable[..., None]]:
    """The formula's terms, and a check that can run once it is known which factors are numbers."""
    import formulaic
    from formulaic.errors import FormulaParsingError
    from formulaic.parser import DefaultFormulaParser
    from formulaic.parser.types import ASTNode

    context = {"__formulaic_variables_available__": list(variables)}
    context["__formulaic_variables_used_lhs__"] = []
    try:
        tree = DefaultFormulaParser().get_ast(text, context=context)
        if _work(tree, len(variables)) > _MOST_TERMS:
            raise TooLargeError(
                f"the formula expands through over {_MOST_TERMS:,} terms; cross fewer factors, or "
                "lower its powers. Arithmetic goes inside I()"
            )
        parsed = formulaic.Formula.from_spec(text, context=context)
    except FormulaParsingError as error:
        raise InputError(f"{str(error).splitlines()[0].rstrip('.')}; {_CURE}") from None
    except SyntaxError as error:
        raise InputError(f"{error.msg}; and, or and not are written &, | and ~") from None
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise InputError("it must be a sum of terms, without `~` or `|`")
    suspects: list[tuple[str, set[str]]] = []

    def expanded(node: Any, in_product: bool) -> _Expanded:
        if not isinstance(node, ASTNode):
            return _Expanded(node.to_terms(context=context))
        symbol = node.operator.symbol
        inside = in_product or symbol not in ("+", "-", "~")
        parts = list(map(expanded, node.args, itertools.repeat(inside)))
        terms = ASTNode(node.operator, parts).to_terms(context=context)
        suspects.extend(_check(symbol, [set(part.terms) for part in parts], set(terms), in_product))
        return _Expanded(terms)

    def check_numbers(numeric: Collection[str]) -> None:
        for problem, factors in suspects:
            if factors <= set(numeric):
                raise InputError(f"{problem}; {_CURE}")

    expanded(tree, False)
    return list(parsed), check_numbers


def _work(node: Any, variables: int) -> int:
    """A bound on its terms before duplicates are dropped, counted no further than the limit."""
    if not (arguments := getattr(node, "args", None)):
        return variables if getattr(getattr(node, "operator", None), "symbol", "") == "." else 1
    # Before Python 3.12 a comprehension takes a frame, which would halve the longest sum.
    sizes = list(map(_work, arguments, itertools.repeat(variables)))
    symbol = node.operator.symbol
    if symbol in ("**", "^"):
        power = min(_power(arguments[1]), 30)
        size = sum(math.comb(sizes[0], k + 1) for k in range(power))
        if max(sizes[0], 2) ** power > _MOST_TUPLES:
            raise TooLargeError(
                f"a power in the formula expands through over {_MOST_TUPLES:,} products of terms; "
                "lower it, or write * for every crossing. Arithmetic goes inside I()"
            )
    else:
        size = sum(sizes) * (symbol != ":") + math.prod(sizes) * (symbol in (":", "*"))
    return min(max(size, *sizes), _MOST_TERMS + 1)


def _power(node: Any) -> int:
    """The largest whole number in an exponent. formulaic takes the first term of any expression."""
    if arguments := getattr(node, "args", None):
        return max(map(_power, arguments))
    text = str(getattr(node, "token", ""))
    return int(text) if text.isdecimal() else 1


def _check(
    symbol: str, sides: list[set[Any]], terms: set[Any], in_product: bool
) -> list[tuple[str, set[str]]]:
    """Raise on an operator with no effect. Return the faults that hold if factors are numbers."""
    if symbol in ("**", "^") and terms == sides[0]:
        raise InputError(f"outside I(), a power crosses terms, so it does nothing here; {_CURE}")
    if symbol == "-":
        left = sides[0] if len(sides) == 2 else set()
        if idle := sorted(str(term) for term in sides[-1] - left if str(term) != "1"):
            raise InputError(
                f"outside I(), - removes a term, and there is no {idle[0]} to remove; {_CURE}"
            )
        if in_product and left and terms == left:
            return [
                ("outside I(), - 1 removes the intercept and subtracts nothing", _factors(left))
            ]
    if symbol == "/":
        return [("outside I(), / nests terms and does not divide", _factors(sides[0]))]
    if symbol in ("*", ":") and terms in sides and _factors(sides[0]) & _factors(sides[1]):
        repeated = _factors(sides[0]) & _factors(sides[1])
        return [(f"outside I(), {min(repeated)} times itself is not its square", repeated)]
    return []


def _factors(terms: set[Any]) -> set[str]:
    return {factor.expr for term in terms for factor in term.factors}
