import compileall
import gc
import os
import shutil
import sys
from pathlib import Path

import pytest
import torch

from public_data import catalog
from torchrepol.cohort.running.machine import keep_freed_memory
from validation.needs import why_missing


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="the device to compare with the CPU")


def pytest_configure(config):
    # The suite runs one process per core.
    torch.set_num_threads(1)
    keep_freed_memory()  # As a cohort's workers do.
    config.addinivalue_line("markers", "needs(*parts): reads data that PhysioNet does not have")
    # Many tests start Python anew, which would compile the whole package each time.
    if sys.dont_write_bytecode and not hasattr(config, "workerinput"):
        compileall.compile_dir(config.rootpath / "torchrepol", quiet=2)


def pytest_collection_finish():
    # Each full garbage collection would otherwise walk all that was imported and collected.
    gc.freeze()


def pytest_runtest_setup(item):
    for marker in item.iter_markers("needs"):
        data_folder(marker.args)


def data_folder(parts):
    if not os.environ.get("TORCHREPOL_DATA"):
        pytest.skip("needs real ECGs: set TORCHREPOL_DATA (see docs/data.md)")
    folder = Path(os.environ["TORCHREPOL_DATA"]).resolve()
    if missing := why_missing(folder, parts):
        pytest.skip(f"TORCHREPOL_DATA lacks {missing}")
    return folder


@pytest.fixture(scope="session")
def device(request):
    name = request.config.getoption("--device")
    if name.startswith("cuda") and not torch.cuda.is_available():
        pytest.exit("--device cuda: torch sees no GPU", returncode=2)
    return torch.device(name)


@pytest.fixture(scope="session")
def data():
    """What scripts/download_data.py fetches. A test that reads more says so with `needs`."""
    return data_folder(tuple(catalog.downloadable()["folder"].unique()))


@pytest.fixture
def blank_pictures(monkeypatch):
    """Figures are built and saved, but not painted. For tests of a page's text or files."""
    monkeypatch.setattr("matplotlib.figure.Figure.draw", lambda *_: None)


# Not for the session, since Playwright's event loop would stand in the way of Dask's.
@pytest.fixture(scope="module")
def browser():
    """The system's Chromium, to which no host exists but this computer."""
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs chromium on PATH")
    from playwright.sync_api import sync_playwright

    flags = ["--disable-gpu", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=flags)
