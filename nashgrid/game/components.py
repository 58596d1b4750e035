"""Turns what users pass for components (scalars, indexed components, slices, blocks, lists) into members."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from numbers import Real
from typing import Any, overload

import pyomo.environ as pyo
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice

from nashgrid.errors import ModelError


class Selection:
    """Components of one kind. Members are listed on demand, so that later additions to them count."""

    def __init__(self, given: Any, kind: Any, role: str) -> None:
        self.role = role
        self._kind = kind
        self.items = list(self._flatten(given))

    def members(self) -> list[Any]:
        return [member for item in self.items for member in self.members_of(item)]

    def members_of(self, item: Any) -> Iterable[Any]:
        parts = item.values() if item.is_indexed() else [item]
        if item.ctype is self._kind or not _is_block(item):
            # A scalar constraint whose rule returned Skip is empty.
            return [] if item.parent_component() is item and len(item) == 0 else parts
        return [member for block in parts for member in block.component_data_objects(self._kind)]

    def _flatten(self, given: Any) -> Iterator[Any]:
        if isinstance(given, ComponentBase):
            # A market's price is given to every player, so naming it in takes= is harmless.
            is_price = self._kind is pyo.Expression and given.ctype is pyo.Var
            if not (given.ctype is self._kind or _is_block(given) or is_price):
                raise self._wrong_kind(f"the {given.ctype.__name__} '{given.name}'")
            yield given
        elif isinstance(given, IndexedComponent_slice | Iterable) and not isinstance(given, str | bytes):
            for item in given.values() if isinstance(given, Mapping) else given:
                yield from self._flatten(item)
        elif given is not None:
            raise self._wrong_kind(f"'{str(given)[:80]}' ({type(given).__name__})")

    def _wrong_kind(self, found: str) -> ModelError:
        return ModelError(f"The {self.role} must be {self._kind.__name__} components of the model, not {found}.")


def _is_block(component: Any) -> bool:
    return component.ctype is pyo.Block


def as_cost(minimize: Any, maximize: Any, holder: str) -> Any:
    """The expression to minimize, or None if neither is given."""
    if minimize is not None and maximize is not None:
        raise ModelError(f"Give {holder} either minimize= or maximize=, not both.")
    goal = maximize if minimize is None else minimize
    if goal is None:
        return None
    if isinstance(goal, ComponentBase) and goal.is_indexed():
        raise ModelError(f"The cost of {holder} is the indexed '{goal.name}'. Pass one member, or their sum.")
    if not (isinstance(goal, Real) or (hasattr(goal, "is_numeric_type") and goal.is_numeric_type())):
        raise ModelError(f"The cost of {holder} must be a Pyomo expression or a number, not {type(goal).__name__}.")
    is_objective = getattr(goal, "ctype", None) is pyo.Objective
    if is_objective and maximize is None and not goal.is_minimizing():
        raise ModelError(f"The objective '{goal.name}' is to be maximized, but {holder} minimizes it.")
    return goal if maximize is None else -goal


class Names(Sequence[str]):
    """Names of components, made on demand because Pyomo is slow to make them. Pickles as plain strings."""

    def __init__(self, items: Sequence[Any]) -> None:
        self._items = items

    def __len__(self) -> int:
        return len(self._items)

    @overload
    def __getitem__(self, position: int) -> str: ...
    @overload
    def __getitem__(self, position: slice) -> "Names": ...
    def __getitem__(self, position: int | slice) -> "str | Names":
        if isinstance(position, slice):
            return Names(self._items[position])
        return str(getattr(self._items[position], "name", self._items[position]))

    def __reduce__(self) -> tuple[Any, ...]:
        return tuple, (list(self),)
