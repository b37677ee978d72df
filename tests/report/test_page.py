import base64
import io
import json
import shutil
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread

import torchrepol as tr
from torchrepol import cli, cohort, report
from torchrepol.io import write_wfdb
from torchrepol.report import canvas, findings, priority, requested_records
from torchrepol.simulate import simulate_ecg, simulate_holter

ODD_NAME = "<img src=x onerror=alert(1)> $a_{$ é"
ODD_GROUP = "</table><script>document.title='run'</script> $\\oops$ 心"
REPORT_JSON_VERSION_1 = '{"about": "Written by torchrepol", "format_version": 1, "records": ["r5"]}'


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data

    def all(self, wanted):
        return [attributes for tag, attributes in self.tags if tag == wanted]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    root = tmp_path_factory.mktemp("report")
    records = {
        "sinus": simulate_ecg(seed=0, duration_s=60, fs=200, ectopic_share=0).record,
        "af": simulate_ecg(seed=1, duration_s=60, fs=200, rhythm="af").record,
        "holter": simulate_holter(seed=2, duration_s=900).record,
    }
    (root / "files").mkdir()
    for name, record in records.items():
        write_wfdb(record, root / "files" / name)
    (root / "files" / "sinus.hea").rename(root / "files" / f"{ODD_NAME}.hea")
    paths = [f"files/{name}.hea" for name in (ODD_NAME, "af", "holter", "gone")]
    manifest = pd.DataFrame({"path": paths, "group": [ODD_GROUP, "b", "b", ODD_GROUP]})
    manifest.to_csv(root / "manifest.csv", index=False)
    small = {"tmr.min_beats": 8, "tmr.max_beats": 12, "profile.min_beats": 5}
    tr.analyze(manifest=root / "manifest.csv", out=root / "out", overrides=small, workers=1)
    return root / "out"


@pytest.fixture(scope="module")
def html(folder):
    return report.write_report(folder).read_text("utf-8")


@pytest.fixture
def undrawn(monkeypatch):
    """For tests of the page's text, which need not wait for its pictures."""
    for module in (canvas, report.page):
        monkeypatch.setattr(module, "png", lambda draw, **size: b"")


def test_tells_what_failed_and_what_is_missing(html):
    text = " ".join(Page(html).text.split())
    assert "4 records: 3 read, 1 failed" in text
    assert "gone.hea" in text
    assert "1 irregular rhythm: atrial fibrillation" in text


def test_every_kind_of_picture_is_drawn_and_inline(html):
    page = Page(html)
    captions = " ".join(image["alt"] for image in page.all("img"))
    for kind in ("Distribution", "marks of each", "median beat", "dominant", "f-wave", "energy"):
        assert kind in captions
    for kind in ("RR histogram", "mean warped", "each RR bin", "T amplitude"):
        assert kind in captions
    for kind in ("intervals in ms", "loops", "TMR of all beats", "beat's QT", "window by window"):
        assert kind in captions
    assert "could not be drawn" not in page.text
    for image in page.all("img"):
        png = base64.b64decode(image["src"].removeprefix("data:image/png;base64,"))
        assert (imread(io.BytesIO(png))[..., :3] < 0.8).mean() > 0.005
    assert all(link["href"].startswith("#") for link in page.all("a"))
    assert not page.all("link")


def test_opens_with_findings_and_gives_intervals_and_settings(html, folder):
    text, row = " ".join(Page(html).text.split()), cohort.open_run(folder).table.iloc[0]
    assert text.rindex("What was found") < text.rindex("What is missing")
    low, high = (findings.text_of(row[f"v_index_{end}_ms"]) for end in ("lo", "hi"))
    assert f"95 % interval {low} to {high}" in text
    assert f"expected error {row['qt_sd_ms']:.0f} (SD)" in text
    assert "V-index*" in text
    assert "* torchrepol's own estimator" in text
    assert "differ from the defaults: tmr.min_beats = 8" in text


def test_users_text_stays_text(html):
    page = Page(html)
    assert ODD_NAME in page.text
    assert ODD_GROUP in page.text
    assert page.all("script") == [{}]
    assert not any("onerror" in attributes for _, attributes in page.tags)


def test_a_label_is_never_a_formula_in_a_callers_figure():
    table, figure = pd.DataFrame({"$_$": [1.0, 2.0], "group": ["$\\oops$", "b"]}), Figure()
    left, right = figure.subplots(1, 2)
    report.plot_distribution(table, "$_$", by="group", ax=left)
    report.plot_energy_curve(np.linspace(0, 100, 501), label="$\\oops$", ax=right)
    figure.savefig(io.BytesIO())
    assert left.texts[0].get_text() == "$\\oops$ (n = 1)"


@pytest.mark.usefixtures("undrawn")
def test_is_written_when_the_source_files_have_gone(folder):
    files = folder.parent / "files"
    moved = files.rename(files.with_name("moved"))
    try:
        page = Page(report.write_report(folder).read_text("utf-8"))
    finally:
        moved.rename(files)
    assert page.text.count("The source file cannot be read") == 3
    assert any("mean warped" in image["alt"] for image in page.all("img"))


@pytest.mark.usefixtures("undrawn")
@pytest.mark.usefixtures("blank_pictures")
def test_thousands_of_records_give_a_sample_and_keep_those_asked_for(
    browser, folder, tmp_path, capsys
):
    big, run, count = shutil.copytree(folder, tmp_path / "big"), cohort.open_run(folder), 5200
    table = run.table.iloc[np.arange(count) % 2].reset_index(drop=True)
    table = table.assign(record=[f"r{n}" for n in range(count)], review="", qt_sd_ms=5.0)
    table["qt_ms"] = np.random.default_rng(0).uniform(380, 420, count)
    table.loc[1234, "qt_ms"], table.loc[99, "review"] = 700, "swapped arms"
    table.to_csv(big / "results.csv", index=False, float_format="%.4g")
    listing = json.loads((big / "records.json").read_text())
    listing["records"] = [listing["records"][n % 2] | {"name": f"r{n}"} for n in range(count)]
    (big / "records.json").write_text(json.dumps(listing))
    (big / "report.json").write_text(REPORT_JSON_VERSION_1)

    for name, status in (("r77", 0), ("nobody", 2)):
        with pytest.raises(SystemExit, match=str(status)):
            cli.main(["report", str(big), "--record", name])
    assert "no record 'nobody'" in capsys.readouterr().err
    assert requested_records.read(big) == ["r5", "r77"]
    page = Page((big / "report.html").read_text("utf-8"))
    assert len(page.all("section")) == priority.SAMPLE_SIZE + 2
    for title in ("r5 on request", "r77 on request", "r99 doubtful", "r1234 outlier in qt_ms"):
        assert title in page.text
    assert (big / "report.html").stat().st_size < 2e6

    shown = browser.new_page()
    shown.goto((big / "report.html").as_uri())
    shown.fill("#filter", f"r{count - 1}")
    assert shown.text_content("#records td") == f"r{count - 1}"


def test_chromium_shows_the_pictures_and_values_at_any_width_and_sorts(browser, html, tmp_path):
    (tmp_path / "page.html").write_text(html, "utf-8")
    page = browser.new_page()
    page.goto((tmp_path / "page.html").as_uri())
    assert page.title() == "out · torchrepol"
    assert page.evaluate("[...document.images].every(image => image.naturalWidth)")
    titles = page.locator("#records th").all_text_contents()

    def header(name):
        return page.locator("#records th").nth(titles.index(name))

    for width, last_in_sight in ((1300, "v_index_ms"), (390, "qt_ms")):
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") == width
        box = header(last_in_sight).bounding_box()
        assert box["x"] + box["width"] < width
    assert header("reason").bounding_box()["width"] > 200

    def rates_after_a_click():
        header("hr_bpm").click()
        column = f"#records td:nth-child({titles.index('hr_bpm') + 1})"
        return page.locator(column).all_text_contents()

    rising, falling = rates_after_a_click(), rates_after_a_click()
    assert rising == [*sorted(rising[:3], key=float), ""]
    assert falling == [*rising[2::-1], ""]
    page.fill("#filter", "holter")
    assert page.text_content("#count") == "1 of 1 rows"
