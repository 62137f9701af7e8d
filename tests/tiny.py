"""Notebooks that run in a moment, for the tests of the tools around notebooks."""

import nbformat
from nbformat.v4 import new_code_cell, new_notebook

PARAMETERS = 'scale = "quick"\nout = None\nmu = 1.0  # so that u = mu * x\nranks = None'


def write(folder, name, *cells, parameters=PARAMETERS):
    """A notebook that starts a study, makes one claim, and goes on with `cells`."""
    start = (
        "import os, pathlib, time\n"
        "from gpo_helpers.notebook.study import Study\n"
        f'study = Study("{name}", globals())\n'
        'study.claim("first", 1, "μ is positive", f"μ = {mu}", mu > 0)\n'
        "study.record(square=mu**2)"
    )
    first = new_code_cell(parameters, metadata={"tags": ["parameters"]})
    path = folder / f"01_{name}.ipynb"
    folder.mkdir(exist_ok=True)
    rest = [new_code_cell(cell) if isinstance(cell, str) else cell for cell in [start, *cells]]
    nbformat.write(new_notebook(cells=[first, *rest]), path)
    return path
