"""A notebook's figures and tables, each with the claims that it bears on."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Exhibit:
    """A figure or a table. The claims that name neither share one exhibit without a file."""

    title: str
    file: str
    caption: str
    claims: list[Mapping[str, str]]


def exhibits(record: Mapping[str, Any], name: str) -> list[Exhibit]:
    """The exhibits of one notebook in a merged record, those of the paper first."""
    run = record["notebooks"][name]
    claims = [claim for claim in record["claims"] if claim["notebook"] == name]
    captions = run.get("captions", {})
    # Figures of our own come in the order of their making, which the captions keep.
    files = dict.fromkeys([*captions, *run.get("files", ())])
    found = []
    for file in sorted(files, key=lambda file: "~" if file.startswith(f"{name}_") else file):
        title = _title(Path(file).stem.removeprefix(f"{name}_"))
        own = [claim for claim in claims if _title(claim["figure"]) == title]
        claims = [claim for claim in claims if claim not in own]
        found.append(Exhibit(title, file, captions.get(file, ""), own))
    if claims:
        found.append(Exhibit("Other claims" if found else "Claims", "", "", claims))
    return found


def _title(label: str) -> str:
    """One spelling for a file's label and a claim's: Figure 8 for both figure_08 and 8."""
    words = re.sub(r"^(?=\d)", "figure ", label).replace("_", " ")
    return re.sub(r" 0(?=\d)", " ", words).capitalize()
