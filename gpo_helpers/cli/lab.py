"""`gpo lab`: a copy of the notebooks to play with."""

import os
import shutil
from collections.abc import Sequence
from pathlib import Path

from gpo_helpers.notebook import sources

FOLDER = "gpo-notebooks"


def copy(folder: Path) -> list[Path]:
    """Copy those notebooks that `folder` lacks, and return the new files."""
    folder.mkdir(parents=True, exist_ok=True)
    missing = [path for path in sources.shipped().values() if not (folder / path.name).exists()]
    return [Path(shutil.copyfile(path, folder / path.name)) for path in missing]


def start(folder: Path, options: Sequence[str]) -> None:
    """Serve a copy of the notebooks until JupyterLab is shut down."""
    from jupyterlab.labapp import LabApp

    folder = folder.expanduser()
    names = [path.name for path in sources.shipped().values()]
    copied = len(copy(folder))
    print(f"Copied {copied} notebooks to {folder}, and kept {len(names) - copied}.", flush=True)
    # Otherwise a user's own python3 kernel, which may lack this package, can come first.
    os.environ.setdefault("JUPYTER_PREFER_ENV_PATH", "1")
    first = f"--LabApp.default_url=/lab/tree/{names[0]}"
    LabApp.launch_instance([f"--ServerApp.root_dir={folder.resolve()}", first, *options])
