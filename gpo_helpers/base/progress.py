"""Progress bars that appear only for a person who is waiting."""

import sys
import warnings
from collections.abc import Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")

DELAY = 2.0  # seconds; shorter work shows no bar


def live_notebook() -> bool:
    """Whether a person's notebook is running this code, and not nbval or papermill.

    Batch clients tell the kernel that nobody can answer `input()`.
    """
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return bool(getattr(getattr(shell, "kernel", None), "_allow_stdin", False))


def progress(items: Iterable[T], description: str, total: int | None = None) -> Iterator[T]:
    """Iterate over `items`, with a bar in a terminal or a live notebook once it takes a while."""
    if not (live_notebook() or (sys.stderr is not None and sys.stderr.isatty())):
        yield from items
        return
    with warnings.catch_warnings(action="ignore"):  # tqdm warns where it falls back to text
        from tqdm.auto import tqdm
    yield from tqdm(items, description, total, leave=False, delay=DELAY)
