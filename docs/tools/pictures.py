"""Make the manual's pictures again: those of `docs/examples/`, and the review page's screenshot.

It needs the `dev` extra and Chromium. The two pictures of real ECGs come from the commands on their
pages, `worked-study.md` and `learning.md`.
"""

import contextlib
import re
import shutil
import tempfile
import threading
from pathlib import Path

import pandas as pd
from playwright.sync_api import sync_playwright

import torchrepol as tr
from torchrepol.review import make_server

DOCS = Path(__file__).resolve().parents[1]
_LOADED = "#record[aria-busy=false]"


def run_example(page: Path) -> None:
    """Run a page's Python blocks, which save their pictures in the current folder."""
    blocks = re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)
    exec(compile("".join(blocks), page.name, "exec"), {})


def photograph_review_page() -> None:
    """Open a simulated cohort, and move one record's T end by 20 ms."""
    manifest = tr.simulate.write_cohort("cohort", n_sinus=6, n_af=4, duration_s=10, fs=500)
    pd.read_csv(manifest)[["path", "group"]].to_csv(manifest, index=False)
    tr.analyze(manifest=manifest, out="results", progress=False)
    server = make_server("results")
    threading.Thread(target=server.serve_forever, daemon=True).start()
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1300, "height": 900})
        page.goto(f"http://127.0.0.1:{server.port}/#0")
        page.wait_for_selector(_LOADED)
        page.keyboard.press("Shift+ArrowRight")
        page.keyboard.press("Shift+ArrowRight")
        page.wait_for_selector("#decision")
        page.wait_for_selector(_LOADED)
        page.wait_for_load_state("networkidle")
        page.screenshot(path="review.png")
    server.shutdown()


def main() -> None:
    """Replace the pictures in `docs/images/`."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for page in sorted((DOCS / "examples").glob("*.md")):
            run_example(page)
        photograph_review_page()
        for picture in Path().glob("*.png"):
            shutil.copy(picture, DOCS / "images")


if __name__ == "__main__":
    main()
