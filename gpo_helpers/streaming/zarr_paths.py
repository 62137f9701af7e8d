"""Zarr arrays that mean the same on every worker.

Zarr keeps a relative path as it is given, and reads a chunk that it cannot find as zeros. So a
worker in another folder, or on a machine without the files, would return zeros in silence.
"""

import io
import pickle
from pathlib import Path
from typing import Any

import cloudpickle
from zarr.storage import FsspecStore, LocalStore


class AnchoredStore(LocalStore):
    """A folder under its absolute path. A chunk may be absent from it, but the folder may not."""

    async def get(self, *arguments: Any, **options: Any) -> Any:
        self._require_folder()
        return await super().get(*arguments, **options)

    def get_sync(self, *arguments: Any, **options: Any) -> Any:
        self._require_folder()
        return super().get_sync(*arguments, **options)

    def _require_folder(self) -> None:
        if not self.root.is_dir():
            raise FileNotFoundError(f"No such folder: {self.root}")


def anchored(array: Any) -> Any:
    """`array`, with each folder in it anchored, however deep in Dask or xarray that lies.

    Pickling visits just the objects that a worker would get. Values in memory are not copied.
    """
    stream, buffers, folders = io.BytesIO(), [], []

    class Anchoring(cloudpickle.Pickler):
        def reducer_override(self, part: Any) -> Any:
            if (folder := _folder(part)) is None:
                return super().reducer_override(part)
            folders.append(folder)
            return AnchoredStore, (folder.absolute(),)

    try:
        Anchoring(stream, protocol=5, buffer_callback=lambda data: buffers.append(data)).dump(array)
    except Exception:  # an object may refuse in any way it likes, and then reaches no worker
        return array
    return pickle.loads(stream.getvalue(), buffers=buffers) if folders else array


def _folder(part: Any) -> Path | None:
    """Where `part` lies, if it is a store on the file system."""
    if type(part) is LocalStore:
        return part.root
    if type(part) is FsspecStore and "local" in part.fs.protocol:  # as Dask opens a path
        return Path(part.path)
    return None
