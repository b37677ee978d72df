"""The manual's examples print what it shows, and its links lead somewhere."""

import doctest
import importlib
import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import typer

from torchrepol.cli import app

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
WITH_EXAMPLES = sorted(
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in (ROOT / "torchrepol").rglob("*.py")
    if ">>> " in path.read_text("utf-8")
)
# A Python block, and the text block right after it, which holds what it prints.
EXAMPLE = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.M | re.S)
DECIMAL = re.compile(r"-?\d+\.\d+")


def blocks(page, language):
    return re.findall(rf"^```(?:{language})\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


def same_output(printed, shown):
    """Words and whole numbers must be equal. Decimals may differ as they do between processors."""
    (words, numbers), (shown_words, shown_numbers) = (
        (DECIMAL.sub("#", text).split(), DECIMAL.findall(text)) for text in (printed, shown)
    )
    return words == shown_words and all(
        float(x) == pytest.approx(float(y), rel=0.002, abs=1.01 * 10 ** -len(y.partition(".")[2]))
        for x, y in zip(numbers, shown_numbers, strict=True)
    )


@pytest.mark.parametrize(
    ("printed", "same"),
    [
        ("QT  of 12 beats: 41.6\n", True),
        ("QT of 12 beats: 41.7", False),
        ("QT of 12 beats: -41.5", False),
        ("QT of 12 beats: nan", False),
        ("QT of 13 beats: 41.5", False),
        ("PR of 12 beats: 41.5", False),
        ("", False),
    ],
)
def test_only_rounding_may_differ_in_an_output(printed, same):
    assert same_output(printed, "QT of 12 beats: 41.5") == same


@each([page for page in PAGES if blocks(page, "python")])
def test_python_examples_print_what_is_shown(page, tmp_path, monkeypatch, capsys, request):
    monkeypatch.chdir(tmp_path)
    request.addfinalizer(lambda: plt.close("all"))
    names = {"__name__": "example"}
    for code, shown in EXAMPLE.findall(page.read_text("utf-8")):
        exec(compile(code, page.name, "exec"), names)
        printed = capsys.readouterr().out
        assert same_output(printed, shown), f"{code}\nprints\n\n{printed}"
    assert len(names) > 2


@each(PAGES)
def test_commands_use_real_options(page):
    commands = typer.main.get_command(app).commands
    for line in "".join(blocks(page, "sh|bash|console|shell")).replace("\\\n", " ").splitlines():
        if line.startswith("torchrepol "):
            name, *words = shlex.split(line, comments=True)[1:]
            known = {option for parameter in commands[name].params for option in parameter.opts}
            assert {word for word in words if word.startswith("--")} <= known, line


@each(PAGES)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_picture_is_shown():
    text = "".join(page.read_text("utf-8") for page in PAGES)
    pictures = (ROOT / "docs" / "images").iterdir()
    assert [each.name for each in pictures if f"images/{each.name})" not in text] == []


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_docstring_examples(module):
    if module == "torchrepol.resampling":
        pytest.importorskip("torchaudio", exc_type=(ImportError, OSError))
    result = doctest.testmod(importlib.import_module(module), optionflags=doctest.ELLIPSIS)
    assert (result.failed, bool(result.attempted)) == (0, True)
