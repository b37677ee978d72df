"""A program written against a release keeps working: adding passes, removing or renaming fails."""

import json
from pathlib import Path

import pytest

import torchrepol as tr
from tests.released import surface

HERE = Path(__file__).parent
RELEASES = {
    path.parent.name: json.loads(path.read_text("utf-8"))
    for path in sorted(HERE.glob("*/surface.json"))
}


def each(part, names=None):
    """Run a test for every entry of that part of every release's surface."""
    cases = [
        pytest.param(name, then, id=f"{release}-{name}")
        for release, whole in RELEASES.items()
        for name, then in whole[part].items()
        if names is None or name in names
    ]
    return pytest.mark.parametrize(("name", "then"), cases)


@each("commands")
def test_commands_keep_their_flags_and_defaults(name, then):
    now = surface.commands()[name]
    assert {flag: now.get(flag, "gone") for flag in then} == then
    assert not [flag for flag in now.keys() - then if now[flag] == "required"]


@each("columns")
def test_columns_stay(name, then):
    assert set(then) <= set(surface.columns()[name])


@each("columns", ["beats.csv"])
def test_the_beat_table_only_grows_at_its_end(name, then):
    assert surface.columns()[name][: len(then)] == then


@each("settings")
def test_settings_keep_their_names_and_values(name, then):
    now = surface.settings(name or None)
    assert now.keys() >= then.keys()
    # A value may have a new word, as long as the old word gives the same setting.
    uncorrected = tr.load_config(name or None, overrides=surface.CORRECTED.get(name))
    assert tr.load_config(uncorrected, overrides=then) == uncorrected


@each("python")
def test_python_names_take_the_same_calls(name, then):
    now = surface.describe(name)
    assert set(then["members"]) <= set(now["members"])
    assert now["positional"][: len(then["positional"])] == then["positional"]
    for argument, default in then["defaults"].items():
        assert default == "required" or now["defaults"][argument] == default, argument
        assert argument in now["defaults"]
    added = now["defaults"].keys() - then["defaults"]
    assert not [argument for argument in added if now["defaults"][argument] == "required"]


# An example that two releases share runs once.
EXAMPLES = {page.read_bytes(): page for page in sorted(HERE.glob("*/examples/*.txt"))}


@pytest.mark.parametrize("page", list(EXAMPLES.values()), ids=lambda p: f"{p.parts[-3]}-{p.stem}")
def test_the_manuals_examples_still_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for _ in range(2 if page.stem == "README" else 1):
        exec(compile(page.read_text("utf-8"), page.name, "exec"), names)
    assert len(names) > 2
