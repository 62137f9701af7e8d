"""A reader's first minute, in a real JupyterLab and a real browser."""

import json
import os
import secrets
import shutil
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

NOTEBOOK = Path(__file__).parents[1] / "notebooks" / "00_start_here.ipynb"
PATIENCE = 180  # seconds for any one step: only a failure waits this long, even on a busy machine
BROWSERS = ("chromium", "chromium-browser", "google-chrome")
OFFLINE = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]
SETTINGS = {
    # Without windowing, cells are in the page even while they are out of sight.
    "@jupyterlab/notebook-extension:tracker": {"windowingMode": "none"},
    "@jupyterlab/apputils-extension:notification": {"fetchNews": "false", "checkForUpdates": False},
}


@contextmanager
def jupyterlab(folder, home):
    """Serve `folder` on loopback behind a token, with all settings in `home`; yield the server."""
    places = ["JUPYTER_CONFIG_DIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR"]
    places += ["JUPYTERLAB_SETTINGS_DIR", "JUPYTERLAB_WORKSPACES_DIR"]
    env = os.environ | {name: str(home / name) for name in places}
    env["JUPYTER_TOKEN"] = secrets.token_hex()
    env["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), env["PATH"]])
    env.pop("MPLBACKEND", None)
    for plugin, settings in SETTINGS.items():
        path = home / "JUPYTERLAB_SETTINGS_DIR" / f"{plugin.replace(':', '/')}.jupyterlab-settings"
        path.parent.mkdir(parents=True)
        path.write_text(json.dumps(settings))
    command = [sys.executable, "-m", "jupyterlab", "--no-browser", "--ip=127.0.0.1", "--port=0"]
    command += ["--allow-root", "--expose-app-in-browser", "--LabApp.extension_manager=readonly"]
    with (home / "server.log").open("w") as log:
        server = subprocess.Popen(command, cwd=folder, env=env, stdout=log, stderr=log)
    try:
        deadline = time.monotonic() + PATIENCE
        # The server writes its page of links last, after the file with its address.
        while not list((home / "JUPYTER_RUNTIME_DIR").glob("jpserver-*-open.html")):
            waiting = server.poll() is None and time.monotonic() < deadline
            assert waiting, (home / "server.log").read_text()
            time.sleep(0.2)
        yield json.loads(next((home / "JUPYTER_RUNTIME_DIR").glob("jpserver-*.json")).read_text())
    finally:
        server.terminate()
        try:
            server.wait(30)
        except subprocess.TimeoutExpired:
            server.kill()


@pytest.fixture
def page():
    playwright = pytest.importorskip("playwright.sync_api", reason="Playwright is not installed")
    if not (browser := next(filter(None, map(shutil.which, BROWSERS)), None)):
        pytest.skip(f"no browser: none of {', '.join(BROWSERS)} is on PATH")
    with playwright.sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=browser, args=OFFLINE).new_page()
        page.set_default_timeout(1000 * PATIENCE)
        yield page


def run_notebook(page, server, name):
    """Open a notebook, wait for its kernel, and run every cell."""
    page.goto(f"{server['url']}lab/tree/{name}?token={server['token']}")
    page.wait_for_function(
        """() => {
            const kernel = window.jupyterapp?.shell.currentWidget?.sessionContext?.session?.kernel;
            return kernel?.connectionStatus === "connected" && kernel.status === "idle";
        }"""
    )
    page.evaluate("() => { jupyterapp.commands.execute('notebook:run-all-cells'); }")


def test_every_control_changes_the_picture(page, tmp_path):
    (folder := tmp_path / "notebooks").mkdir()
    shutil.copy(NOTEBOOK, folder)
    with jupyterlab(folder, tmp_path) as server:
        run_notebook(page, server, NOTEBOOK.name)
        complaints = page.locator("[data-mime-type='application/vnd.jupyter.stderr']")
        picture = page.locator("img.widget-image[src]")
        picture.or_(complaints).first.wait_for()
        assert complaints.all_inner_texts() == []

        def pixels():
            return picture.evaluate(
                """async image => {
                    await image.decode();
                    const {naturalWidth: width, naturalHeight: height} = image;
                    const canvas = Object.assign(document.createElement("canvas"), {width, height});
                    canvas.getContext("2d").drawImage(image, 0, 0);
                    return canvas.toDataURL();
                }"""
            )

        sliders = page.locator(".widget-slider .noUi-handle").all()
        assert len(sliders) == 3
        moves = [lambda slider=slider: slider.press("ArrowLeft") for slider in sliders]
        moves.append(page.get_by_role("button", name="SP-G").click)
        seen = [pixels()]
        for move in moves:
            address = picture.get_attribute("src")
            move()
            page.locator(f"img.widget-image:not([src='{address}'])").wait_for()
            seen.append(pixels())
        assert len(set(seen)) == len(seen)
        assert complaints.all_inner_texts() == []
