import json
import os
import re
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import yaml

from gpo_helpers.notebook import sources

ROOT = Path(__file__).parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]


def test_a_wheel_holds_the_notebooks_and_finds_them(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True)
    site = tmp_path / "site"
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(site)
    code = "from gpo_helpers.notebook.sources import *; print(json.dumps(shipped(), default=str))"
    env = os.environ | {"PYTHONPATH": str(site)}
    found = json.loads(subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=env))

    assert "kdv" in found
    assert found == {
        name: str(site / "gpo_helpers" / "notebooks" / path.name)
        for name, path in sources.shipped().items()
    }
    assert [path.name for path in site.iterdir() if path.suffix != ".dist-info"] == ["gpo_helpers"]


def test_the_conda_environment_defers_to_the_project():
    python, pip, packages = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    assert (python, pip) == ("python" + PROJECT["requires-python"], "pip")
    assert packages == {"pip": [f"-e .[{','.join(PROJECT['optional-dependencies'])}]"]}


def test_the_lock_names_no_local_or_private_source():
    lock = (ROOT / "uv.lock").read_text("utf-8")
    addresses = re.findall(r'(?:url|registry|path) = "([^"]*)', lock)
    assert addresses and all(re.match(r"https://[a-z.]+\.org/", address) for address in addresses)
    assert len(set(re.findall(r'registry = "([^"]*)', lock))) == 1
