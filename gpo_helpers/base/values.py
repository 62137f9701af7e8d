"""Numbers for SymPy symbols. A symbol and its name are the same key."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy

from gpo_helpers.base.checks import real_array


class Values(dict[sympy.Symbol, Any]):
    """A dict from symbols, which also finds a symbol by its name."""

    def __missing__(self, key: Any) -> Any:
        for symbol, value in self.items():
            if str(symbol) == str(key):
                return value
        raise KeyError(key)

    def __contains__(self, key: Any) -> bool:
        return str(key) in map(str, self)

    def get(self, key: Any, default: Any = None) -> Any:
        return self[key] if key in self else default  # noqa: SIM401


def known_symbol(name: str, key: Any, symbols: Any) -> sympy.Symbol:
    """The one of `symbols` that `key` is, or names."""
    for symbol in symbols:
        if symbol.name == getattr(key, "name", key):
            return symbol
    have = f"only {', '.join(map(str, symbols))}" if symbols else "no symbols"
    raise ValueError(
        f"{name} names {key}, but the energy and the operator terms have {have}. Leave it out, "
        "or write it into one of them."
    )


def value_table(given: Any, symbols: Any) -> list[Values]:
    """One set of values for each entry of the longest list in `given`. Numbers serve for all."""
    if given is None:
        return [Values()]
    if not isinstance(given, Mapping):
        raise TypeError(
            f"parameters is a {type(given).__name__}, but must be a dict from symbols or their "
            "names to values, such as {c: 0.9} or {c: [0.8, 1.2]}."
        )
    columns = {
        known_symbol("parameters", key, symbols): real_array(f"parameters[{key}]", value)
        for key, value in given.items()
    }
    if len(columns) < len(given):
        raise ValueError("parameters gives a symbol twice, once by its name. Keep one of them.")
    shapes = {column.shape for column in columns.values()} - {()}
    if len(shapes) > 1 or any(len(shape) > 1 or shape == (0,) for shape in shapes):
        found = ", ".join(f"{column.shape} for {symbol}" for symbol, column in columns.items())
        raise ValueError(
            f"parameters has the shapes {found}. Give each a number, or lists of one length."
        )
    count = max(shapes, default=(1,))[0]
    lists = {symbol: np.broadcast_to(column, count).tolist() for symbol, column in columns.items()}
    return [Values({symbol: lists[symbol][i] for symbol in lists}) for i in range(count)]


def symbol_keys(given: Any) -> list[sympy.Symbol]:
    """The keys of a dict of values, as symbols."""
    keys = given if isinstance(given, Mapping) else ()
    return [key if isinstance(key, sympy.Symbol) else sympy.Symbol(str(key)) for key in keys]
