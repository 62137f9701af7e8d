"""What a model says of itself."""

from dataclasses import dataclass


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
