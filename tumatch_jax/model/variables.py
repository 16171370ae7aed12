"""An attribute or a market's variable, and what a name or a comparison means for it.

Readers' conditions, bands and formulas all ask here, so they select the same levels.
"""

import operator
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property, partialmethod
from typing import Any

import numpy as np
from pandas.api.types import is_hashable

from ..support.inputs import listed
from .spelling import identity, is_stored_number, tidy

# (name, level) for the other names that a file gives: a text's code, or a number's label.
Aliases = tuple[tuple[Any, Any], ...]


class UnrankedError(ValueError):
    """Text that has no order was compared with < or >."""


def is_flag(value: Any) -> bool:
    return isinstance(value, bool | np.bool_)


@dataclass(frozen=True)
class Variable:
    """Its levels are numbers, flags or texts. Those in `order` have a rank, from the lowest."""

    levels: tuple[Any, ...]
    order: tuple[Any, ...] = ()
    aliases: Aliases = ()
    decimal: str | None = None  # the mark in names that spell numbers

    @cached_property
    def _names(self) -> list[dict[Any, list[Any]]]:
        """The levels by their exact text, by any spelling, and by their other names."""
        found: list[dict[Any, list[Any]]] = [{}, {}, {}]
        for level in dict.fromkeys([*self.levels, *self.order]):
            if isinstance(level, str):
                found[0].setdefault(tidy(level), []).append(level)
            found[1].setdefault(identity(level), []).append(level)
            if is_flag(level):
                found[2].setdefault(int(level), []).append(level)
        for name, level in self.aliases:
            found[2].setdefault(identity(name), []).append(level)
        return found

    def named(self, name: Any) -> list[Any]:
        """The levels that answer to a name. They may be ranked ones that nobody has."""
        exact, spelled, other = self._names
        meaning = identity(name, self.decimal)
        found = exact.get(tidy(name)) or spelled.get(meaning) or other.get(meaning, [])
        return found or (self.named(int(name)) if is_flag(name) else [])

    def among(self, names: Iterable[Any]) -> np.ndarray:
        """(levels,) which answer to one of the names."""
        chosen = {level for name in names for level in self.named(name)}
        return np.array([level in chosen for level in self.levels], dtype=bool)

    @cached_property
    def _codes(self) -> dict[Any, Any]:
        return {level: name for name, level in self.aliases if is_stored_number(name)}

    def number(self, level: Any) -> float:
        """The number that a level is or spells, or else its code, or else NaN."""
        value = int(level) if is_flag(level) else identity(level, self.decimal)
        return self._codes.get(level, np.nan) if isinstance(value, str) else value

    @cached_property
    def _ranks(self) -> dict[Any, int]:
        """Ordered numbers are still numbers."""
        are_numbers = all(map(is_stored_number, self.order))
        return {} if are_numbers else {level: rank for rank, level in enumerate(self.order)}

    def compares(self, level: Any, relation: str, name: Any) -> bool:
        """Whether a level is "lt", "le", "gt" or "ge" a name: by rank, or else as numbers."""
        other = name
        if self._ranks or not (is_stored_number(level) and is_stored_number(name)):
            other = next(iter(self.named(name)), name)
        if level in self._ranks and other in self._ranks:
            return getattr(operator, relation)(self._ranks[level], self._ranks[other])
        mine, theirs = self.number(level), self.number(other)
        if mine == mine and theirs == theirs:
            return bool(getattr(operator, relation)(mine, theirs))
        if self._ranks:
            odd = name if level in self._ranks else level
            raise ValueError(f"{odd!r} has no place in the order {listed(self.order)}")
        if isinstance(level, str) and isinstance(other, str):
            raise UnrankedError(f"< and > need an order, and {level!r} has none")
        raise ValueError(f"{name if mine == mine else level!r} is no number")


@dataclass
class Caller:
    """Calls a user's function on levels that compare as the variable's do."""

    variable: Variable
    names: list[Any] = field(default_factory=list)  # that the function tested for equality
    used_alphabet: bool = False  # for want of an order

    def __call__(self, function: Callable[[Any], Any], level: Any) -> Any:
        kind = _Text if isinstance(level, str) else _Flag if is_flag(level) else _Number
        if kind is _Number and not (self.variable.aliases and is_stored_number(level)):
            return function(level)
        # A set or a dict finds a key by its hash, and its keys may be labels or codes.
        names = [level, *(name for name, own in self.variable.aliases if own == level)]
        outcomes: list[Any] = []
        for name in names:
            given = kind(level)
            given.caller, given.level, given.hashed_as = self, level, name
            try:
                result = function(given)
                outcomes.append(result.level if isinstance(result, _Level) else result)
            except KeyError as error:
                outcomes.append(error)
            if given.was_found or not given.was_hashed:
                break
        outcome = outcomes[-1 if given.was_found else 0]
        if isinstance(outcome, KeyError):
            raise outcome
        return outcome


class _Level:
    caller: Caller
    level: Any
    hashed_as: Any
    was_hashed = was_found = False

    def __hash__(self) -> int:
        self.was_hashed = True
        return hash(self.hashed_as)

    def __eq__(self, other: Any) -> bool:
        if np.ndim(other):
            return NotImplemented
        self.caller.names.append(other)
        found = self.level in self.caller.variable.named(other)
        self.was_found |= found and self.was_hashed
        return found

    def __ne__(self, other: Any) -> Any:
        return np.logical_not(self == other)

    def _compares(self, relation: str, other: Any) -> bool:
        try:
            return self.caller.variable.compares(self.level, relation, other)
        except UnrankedError:
            self.caller.used_alphabet = True
            return getattr(operator, relation)(self.level, other)

    __lt__, __le__ = partialmethod(_compares, "lt"), partialmethod(_compares, "le")
    __gt__, __ge__ = partialmethod(_compares, "gt"), partialmethod(_compares, "ge")


class _Text(_Level, str):  # type: ignore[misc]
    pass


class _Number(_Level, float):  # type: ignore[misc]
    pass


class _Flag(_Level, int):  # type: ignore[misc]
    def __invert__(self) -> bool:
        return not self.level


def unknown_notes(
    subject: str, title: Any, names: Iterable[Any], variables: Iterable[Variable]
) -> list[str]:
    """A misspelt level would make its condition false throughout, with no other sign."""
    unknown = list({name if is_hashable(name) else repr(name): name for name in names}.values())
    for variable in variables if unknown else ():
        levels = set(variable.levels)
        unknown = [name for name in unknown if levels.isdisjoint(variable.named(name))]
    note = (
        f"{subject} names {listed(unknown)} for {title}, and nobody has that. Check the spelling."
    )
    return [note] * bool(unknown)


def alphabet_notes(subject: str, title: Any, caller: Caller) -> list[str]:
    note = f"{subject} compares {title} by the alphabet, since it has no rank; order= gives one."
    return [note] * caller.used_alphabet
