import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data_dir():
    """The folder of public snapshots that docs/own-data.md describes."""
    if not os.environ.get("GPO_DATA"):
        pytest.skip("GPO_DATA does not name a folder with KdV.mat, AC.mat and NLS.mat")
    return Path(os.environ["GPO_DATA"])
