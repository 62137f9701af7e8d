"""What a run is expected to cost, so that the longest can start first and none lacks memory."""

from typing import NamedTuple

from gpo_helpers.cli.plan import Run
from gpo_helpers.notebook.records import read_json


class Cost(NamedTuple):
    seconds: float
    memory_mb: float


# Estimates, which need only be about right. figures/claims.json has the paper scale's true costs.
QUICK = {
    "start_here": Cost(10, 400),
    "wave": Cost(60, 1100),
    "kdv": Cost(40, 1200),
    "plate": Cost(35, 1200),
    "allen_cahn_1d": Cost(35, 1800),
    "allen_cahn_2d": Cost(50, 2000),
    "error_theory": Cost(30, 1300),
    "beyond_the_paper": Cost(45, 1300),
    "your_own_data": Cost(15, 400),
    "inputs_and_outputs": Cost(15, 500),
    "parameters_and_unknown_energies": Cost(15, 700),
    "from_scratch": Cost(10, 500),
}
PAPER = QUICK | {
    "wave": Cost(390, 6500),
    "kdv": Cost(170, 2000),
    "plate": Cost(70, 1200),
    "allen_cahn_1d": Cost(70, 1800),
    "allen_cahn_2d": Cost(120, 2000),
    "error_theory": Cost(90, 1300),
    "beyond_the_paper": Cost(130, 1300),
}
UNKNOWN = Cost(10, 2000)
OVERHEAD_MB = 200  # of the process that drives a kernel


def expected(run: Run) -> Cost:
    """The cost of the last such run in this folder, or else the usual one."""
    last = read_json(run.record)
    if last.get("status") == "finished" and last["parameters"] == run.parameters:
        cost = Cost(last["seconds"], last["peak_memory_mb"] or _usual(run).memory_mb)
    else:
        cost = _usual(run)
    return Cost(cost.seconds, cost.memory_mb + OVERHEAD_MB)


def _usual(run: Run) -> Cost:
    # A changed setting may well be a finer grid, so it is granted what the paper scale needs.
    table = QUICK if run.parameters == {"scale": "quick"} else PAPER
    return table.get(run.name, UNKNOWN)
