"""A reader's first minute, in a real JupyterLab and a real browser."""

import shutil
from pathlib import Path

import pytest
from browser import blank_page, jupyterlab, run_notebook

NOTEBOOK = Path(__file__).parents[2] / "notebooks" / "00_start_here.ipynb"


@pytest.fixture
def page():
    with blank_page() as page:
        yield page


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
