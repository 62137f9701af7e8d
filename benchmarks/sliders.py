"""Time the live views in a real browser, and rewrite their table in docs/performance.md."""

import shutil
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.pages import measured_with, publish, table
from gpo_helpers.notebook import sources
from tests.browser import BROWSERS, blank_page, find_browser, jupyterlab, run_notebook

ROUNDS = 3  # of one move to the left and one to the right, for each slider
TARGET = 0.5  # seconds


def delays(page: Any) -> list[float]:
    """For each move of a slider, the seconds from the key press to the decoded picture."""
    picture, found = page.locator("img.widget-image[src]"), []
    picture.scroll_into_view_if_needed()
    for slider in page.locator(".widget-slider .noUi-handle").all():
        for key in ("ArrowLeft", "ArrowRight") * ROUNDS:
            address, start = picture.get_attribute("src"), time.perf_counter()
            slider.press(key)
            page.wait_for_function(
                "old => document.querySelector('img.widget-image').src !== old", arg=address
            )
            picture.evaluate("image => image.decode()")
            found.append(time.perf_counter() - start)
    return found


def measure(notebook: Path) -> list[str]:
    with tempfile.TemporaryDirectory() as home, blank_page() as page:
        (folder := Path(home, "notebooks")).mkdir()
        shutil.copy(notebook, folder)
        with jupyterlab(folder, Path(home)) as server:
            run_notebook(page, server, notebook.name)
            start = time.perf_counter()
            page.locator("img.widget-image[src]").wait_for(timeout=600_000)
            ready, found = time.perf_counter() - start, delays(page)
    answers = (f"{1e3 * seconds:.0f} ms" for seconds in (np.median(found), max(found)))
    verdict = "met" if max(found) <= TARGET else "**missed**"
    row = [sources.short_name(notebook), f"{ready:.0f} s", *answers, verdict]
    print(*row, flush=True)
    return row


def main() -> None:
    if not find_browser():
        sys.exit(f"This needs a browser. Install one of {', '.join(BROWSERS)}.")
    live = [p for p in sources.shipped().values() if "gpo.explore(" in p.read_text("utf-8")]
    header = ["notebook", "Run All, to the view", "slider, median", "slowest", f"≤ {TARGET} s"]
    rows = table(header, map(measure, live))
    publish("performance.md", "sliders", f"{rows}\n\n{measured_with('jupyterlab', 'ipywidgets')}")


if __name__ == "__main__":
    main()
