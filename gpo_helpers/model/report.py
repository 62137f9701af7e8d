"""What a model says of itself."""

from dataclasses import dataclass
from html import escape

import numpy as np


class ModelWarning(UserWarning):
    """A model was made or used in a way that makes its results doubtful."""


@dataclass(frozen=True)
class Report:
    """How a model did on its training data. Errors are relative, in the Frobenius norm.

    The training error is infinite if the replay failed, and None if it was not asked for.
    """

    projection_error: float
    training_error: float | None
    energy_drift: float | None  # the largest change of H on the replay, or rise if H may fall
    refined: bool
    reach: tuple[float, ...]  # for each block, the largest distance of a snapshot from the basis
    motion_errors: tuple[float, ...] = ()  # of projection and replay, over the worst block's motion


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
