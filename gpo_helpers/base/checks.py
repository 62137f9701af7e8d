"""Checks of user input. Each returns a clean value, or raises an error that names the remedy."""

import difflib
from collections.abc import Iterable
from contextlib import suppress
from numbers import Integral, Real
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

STRUCTURES = ("conservative", "dissipative", "gradient_flow")
EPS = float(np.finfo(float).eps)
IMAGINARY_NOISE = 1e-9  # relative size of what an inverse FFT leaves in a real field, with margin


def nearest(word: object, options: Iterable[str]) -> str:
    """A sentence that offers the option closest to a misspelt word, or "" if none is close."""
    close = difflib.get_close_matches(str(word), list(options), n=1, cutoff=0.5)
    return f" Did you mean {close[0]!r}?" if close else ""


def choice(name: str, value: Any, options: Iterable[str]) -> str:
    """One of a few named options."""
    options = list(options)
    if not (isinstance(value, str) and value in options):
        listed = ", ".join(map(repr, options))
        raise ValueError(
            f"{name} is {value!r}, but must be one of {listed}.{nearest(value, options)}"
        )
    return value


def count(name: str, value: Any, least: int = 1) -> int:
    """A whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} is {value!r}, but must be a whole number.")
    if int(value) < least:
        raise ValueError(f"{name} is {value}, but must be at least {least}.")
    return int(value)


def number(name: str, value: Any, above: float = -np.inf, below: float = np.inf) -> float:
    """A real number strictly between two limits."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} is {value!r}, but must be a real number.")
    if not above < float(value) < below:
        raise ValueError(f"{name} is {value}, but must lie strictly between {above} and {below}.")
    return float(value)


def real_array(name: str, value: Any, origin: tuple[int, ...] | None = None) -> Array:
    """A finite float64 array. `origin` is its place in a larger array, for the message."""
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries. Fill them, or remove those rows or columns.")
    for densify in ("toarray", "todense"):  # of SciPy's sparse arrays, and of PyData's
        if hasattr(value, densify):
            raise TypeError(f"{name} is sparse, but must be dense. Convert it with .{densify}().")
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} has parts of unequal length. Give one regular array.") from None
    if array.dtype.kind not in "biufc":
        raise TypeError(
            f"{name} must be an array of numbers, but is a {type(value).__name__} "
            f"of dtype {array.dtype}. {_conversion(value, array)}"
        )
    if not np.isfinite(array).all():
        bad = np.argwhere(~np.isfinite(np.atleast_1d(array)))
        kind = "NaN" if np.isnan(np.atleast_1d(array)[tuple(bad[0])]) else "infinity"
        where = ", ".join(str(i) for i in bad[0] + (origin or 0))
        raise ValueError(
            f"{name} holds {kind} at index [{where}], and must be finite. "
            "Remove or repair those values."
        )
    if array.dtype.kind == "c":
        noise = max(IMAGINARY_NOISE, 10 * float(np.finfo(array.dtype).eps))
        if np.abs(array.imag).max(initial=0) > noise * np.abs(array.real).max(initial=0):
            raise ValueError(
                f"{name} is complex. Stack its real and imaginary parts, as in "
                "np.vstack([z.real, z.imag]), and write the energy in those two fields."
            )
        array = array.real
    return array.astype(float, copy=False)


def _conversion(value: Any, array: NDArray[Any]) -> str:
    """How to make numbers of what is not. A conversion is advised only if it succeeds."""
    if array.dtype.kind in "mM":
        origin = "(x - x[0])" if array.dtype.kind == "M" else "x"
        return f"Convert it to seconds, as in {origin} / np.timedelta64(1, 's')."
    if isinstance(value, str | PathLike):
        return "For a file, give what read_snapshots(path) returns."
    with suppress(TypeError, ValueError):
        if np.isfinite(array.astype(float)).all():  # None would become NaN
            return "Convert it with np.asarray(..., dtype=float)."
    return "Give the numbers alone, as one NumPy array."


def times(t: Any, name: str = "t") -> Array:
    """Increasing times, (k,). Even times that were rounded on saving come back exactly even."""
    t = real_array(name, t)
    if t.size == 0 or t.ndim == 0 or t.size != max(t.shape):
        raise ValueError(f"{name} has shape {t.shape}, but must list the times, with shape (k,).")
    t = t.ravel()
    if (steps := np.diff(t)).min(initial=1) <= 0:
        j = int(np.argmax(steps <= 0))
        fault = "repeats" if steps[j] == 0 else "goes back"
        raise ValueError(
            f"{name} {fault} at index {j + 1}, from {t[j]:g} to {t[j + 1]:g}, but must "
            "increase. Drop repeated times, or give separate runs as a list."
        )
    even = np.linspace(t[0], t[-1], t.size)
    gap = np.abs(t - even).max()
    if gap == 0 or gap >= (digit := _resolution(t)):
        return t
    # Coarse rounding makes the step flicker. Without that sign, the times may be meant as given.
    flickers = np.count_nonzero(np.abs(np.diff(steps)) > digit / 2) >= 6
    return even if digit <= steps.mean() * (0.1 if flickers else 1e-3) else t


def _resolution(t: Array) -> float:
    """The last digit that the largest time kept, in float64, float32 or decimal text."""
    top = np.abs(t).max()
    single = top < 1e38 and np.array_equal(t, t.astype(np.float32))
    binary = 2 * float(np.spacing(np.float32(top))) if single else 8 * EPS * top
    decade = 10.0 ** np.floor(np.log10(np.maximum(np.abs(t), top * EPS)))
    for digits in range(14):
        scaled = t / decade * 10.0**digits
        if np.abs(scaled - scaled.round()).max() <= 8 * EPS * 10.0 ** (digits + 1):
            return max(binary, 0.999 * decade[np.abs(t) < top].max() / 10.0**digits)
    return binary
