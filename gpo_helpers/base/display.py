"""A summary as text for a terminal, and as a table for a notebook."""

from html import escape

import numpy as np


def figure(value: float | None) -> str:
    return "not measured" if value is None else "blows up" if np.isinf(value) else f"{value:.1e}"


def as_text(title: str, rows: dict[str, str]) -> str:
    width = max(map(len, rows))
    return "\n".join([title, *(f"  {name:<{width}}  {value}" for name, value in rows.items())])


def as_html(title: str, rows: dict[str, str]) -> str:
    left = 'style="text-align: left"'
    cells = "".join(
        f"<tr><td {left}>{escape(name)}</td><td {left}>{escape(value)}</td></tr>"
        for name, value in rows.items()
    )
    return f'<table><tr><th colspan="2" {left}>{escape(title)}</th></tr>{cells}</table>'
