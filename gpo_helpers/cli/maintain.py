"""Remake the files that the repository commits. The Makefile calls this; `gpo` does not."""

import hashlib
import sys
import time
from collections import Counter
from pathlib import Path

import jupytext
import nbformat
from nbclient import NotebookClient

from gpo_helpers.cli.kernel import OwnKernel
from gpo_helpers.notebook import sources

KERNELSPEC = {"display_name": "Python 3", "language": "python", "name": "python3"}


def refresh(script: Path) -> None:
    """Execute a paired script into its notebook, leaving out all that varies between runs."""
    notebook, target = jupytext.read(script), script.with_suffix(".ipynb")
    seen: Counter[str] = Counter()
    for cell in notebook.cells:
        seen[cell.source] += 1
        cell.id = hashlib.sha256(f"{seen[cell.source]}{cell.source}".encode()).hexdigest()[:8]
        cell.metadata = {"tags": cell.metadata.tags} if cell.metadata.get("tags") else {}
    metadata = {
        "kernelspec": KERNELSPEC,
        "language_info": {"name": "python", "pygments_lexer": "ipython3"},
        "paper_settings": sources.parameters(notebook),
    }
    notebook.metadata = metadata
    nbformat.write(notebook, target)  # Study reads the settings from this file as the cells run.
    try:
        NotebookClient(
            notebook,
            kernel_manager_class=OwnKernel,
            record_timing=False,
            coalesce_streams=True,
            store_widget_state=False,
        ).execute(cwd=script.parent)
    finally:
        notebook.metadata = metadata
        nbformat.write(notebook, target)


if __name__ == "__main__":
    scripts = {sources.short_name(path): path for path in sources.FOLDER.glob("*.py")}
    for script in (scripts.get(name, Path(name)) for name in sys.argv[2:]):
        start = time.perf_counter()
        refresh(script)
        print(f"{script.with_suffix('.ipynb')}: {time.perf_counter() - start:.0f} s")
