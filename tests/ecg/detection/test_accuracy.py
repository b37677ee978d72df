"""Floors on public databases, by the scoring of `scripts/validate.py`."""

from importlib import import_module

import pytest

from validation import rhythm

# wfdb, which reads the annotations, warns on import beside pandas 3.1.
pytestmark = pytest.mark.filterwarnings("ignore:The inplace keyword")


@pytest.fixture(scope="module")
def detection():
    return import_module("validation.detection")


def test_mit_bih_beats_are_found_and_ectopic_ones_left_out(data, detection):
    table = detection.outcomes(detection.mitdb(data))
    score = detection.score(table)
    assert min(score["Se %"], score["PPV %"]) >= 99.8
    shares = detection.selection(table).set_index("Label")
    assert shares["Normal %"]["normal or bundle branch block"] >= 94
    assert shares["Normal %"]["paced"] >= 95
    assert shares["Usable %"]["ventricular ectopic"] <= 2
    assert shares["Usable %"]["supraventricular ectopic"] <= 15


@pytest.mark.parametrize(
    ("source", "floor"),
    [
        ("ludb", 99.7),
        ("cpsc2021", 99.7),
        pytest.param("ishne", 99, marks=pytest.mark.needs("formats/ishne")),
    ],
)
def test_beats_are_found_in_other_databases(data, detection, source, floor):
    score = detection.score(detection.outcomes(list(getattr(detection, source)(data))))
    assert min(score["Se %"], score["PPV %"]) >= floor


@pytest.mark.parametrize(
    ("group", "expected"),
    [
        ("Chapman, sinus", "sinus"),
        ("Chapman, AF", "af"),
        ("PTB, sinus", "sinus"),
        ("CPSC 2018, AF", "af"),
        ("LUDB, sinus", "sinus"),
        ("CPSC 2021, persistent AF", "af"),
    ],
)
def test_the_rhythm_is_right(data, group, expected):
    found = rhythm.detected(rhythm.headers(data, group))
    assert found.count(expected) >= 0.95 * len(found) > 0
