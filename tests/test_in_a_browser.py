"""The sliders in JupyterLab, driven in Chromium."""

import json
import os
import secrets
import shutil
import subprocess
import sys
import time

import nbformat
import pytest

pytestmark = pytest.mark.slow
FLAGS = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
CELLS = [
    "import odlrecon as orc\nspace = orc.image_space((32, 32))\n"
    "orc.explore(lambda radius: orc.phantoms.disc(radius).image(space), radius=(2, 15))",
    "orc.browse(orc.phantoms.thorax().image(orc.image_space((48, 36, 24), 8)))",
]


@pytest.fixture
def page():
    playwright = pytest.importorskip("playwright.sync_api")
    if not (chromium := shutil.which("chromium")):
        pytest.skip("chromium is not on the path")
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=chromium, args=FLAGS)
        page = browser.new_page(viewport={"width": 1200, "height": 1500})
        page.set_default_timeout(90_000)
        page.route(lambda url: not url.startswith("http://127.0.0.1"), lambda route: route.abort())
        yield page
        browser.close()


@pytest.fixture
def lab(tmp_path):
    """The address of a notebook with the two cells, on a server of our own."""
    pytest.importorskip("jupyterlab")
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, CELLS)))
    notebook.metadata.kernelspec = {"name": "python3", "display_name": "Python 3"}
    nbformat.write(notebook, tmp_path / "sliders.ipynb")
    token = secrets.token_hex()
    folders = ("JUPYTER_RUNTIME_DIR", "JUPYTER_CONFIG_DIR", "JUPYTERLAB_WORKSPACES_DIR")
    environment = os.environ | dict.fromkeys(folders, str(tmp_path)) | {"JUPYTER_TOKEN": token}
    environment.pop("MPLBACKEND", None)
    options = [
        *("--no-browser", "--ip=127.0.0.1", "--expose-app-in-browser"),
        *("--LabApp.news_url=None", "--LabApp.extension_manager=readonly"),
        "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
        *(["--allow-root"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []),
    ]
    command = [sys.executable, "-m", "jupyterlab", *options]
    with subprocess.Popen(command, cwd=tmp_path, env=environment) as server:
        try:
            while not list(tmp_path.glob("jpserver-*-open.html")):
                assert server.poll() is None
                time.sleep(0.1)
            port = json.loads(next(tmp_path.glob("jpserver-*.json")).read_text())["port"]
            yield f"http://127.0.0.1:{port}/lab/tree/sliders.ipynb?token={token}"
        finally:
            server.terminate()


def test_each_control_redraws_its_picture(page, lab, tmp_path):
    from playwright.sync_api import expect

    page.goto(lab)
    page.get_by_text("| Idle").wait_for()
    page.evaluate("jupyterapp.commands.execute('notebook:run-all-cells').then(() => 0)")
    explored, browsed = (page.locator(".jp-CodeCell").nth(n) for n in range(2))

    def settle():
        page.wait_for_timeout(700)
        page.get_by_text("| Idle").wait_for()

    def redraws(cell, action):
        picture = cell.locator(".jp-RenderedImage img")
        picture.wait_for()
        settle()
        before = picture.get_attribute("src")
        action()
        expect(picture).not_to_have_attribute("src", before, timeout=30_000)

    def drag(handle, pixels):
        handle.hover()
        page.mouse.down()
        box = handle.bounding_box()
        page.mouse.move(box["x"] + pixels, box["y"], steps=3)
        page.mouse.up()

    redraws(explored, lambda: drag(explored.locator(".noUi-handle"), 100))
    redraws(browsed, lambda: drag(browsed.locator(".noUi-handle").first, -60))
    redraws(browsed, browsed.get_by_role("button", name="x–z").click)
    redraws(browsed, lambda: drag(browsed.locator(".noUi-handle").last, -150))
    settle()
    page.screenshot(path=tmp_path / "lab.png")
