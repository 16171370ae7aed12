"""Parse a formula into terms, refusing arithmetic that the grammar would read as something else."""

from collections.abc import Callable, Collection
from typing import Any

from ...support.errors import InputError

_CURE = "for arithmetic or a condition, put it inside I(), as in I((a - b)**2)"


def parse(text: str, variables: Collection[str]) -> tuple[list[Any], Callable[..., None]]:
    """The formula's terms, and a check that can run once it is known which factors are numbers."""
    import formulaic
    from formulaic.errors import FormulaParsingError
    from formulaic.parser import DefaultFormulaParser
    from formulaic.parser.types import ASTNode

    context = {"__formulaic_variables_available__": list(variables)}
    context["__formulaic_variables_used_lhs__"] = []
    try:
        parsed = formulaic.Formula.from_spec(text, context=context)
    except FormulaParsingError as error:
        raise InputError(f"{str(error).splitlines()[0].rstrip('.')}; {_CURE}") from None
    except SyntaxError as error:
        raise InputError(f"{error.msg}; and, or and not are written &, | and ~") from None
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise InputError("it must be a sum of terms, without `~` or `|`")
    suspects: list[tuple[str, set[str]]] = []

    def terms_of(node: Any, in_product: bool = False) -> set[Any]:
        terms = set(node.to_terms(context=context))
        if isinstance(node, ASTNode):
            symbol = node.operator.symbol
            inside = in_product or symbol not in ("+", "-", "~")
            sides = [terms_of(argument, inside) for argument in node.args]
            suspects.extend(_check(symbol, sides, terms, in_product))
        return terms

    def check_numbers(numeric: Collection[str]) -> None:
        for problem, factors in suspects:
            if factors <= set(numeric):
                raise InputError(f"{problem}; {_CURE}")

    terms_of(DefaultFormulaParser().get_ast(text, context=context))
    return list(parsed), check_numbers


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
