import write_reference
from torchrepol import Config, pipeline


def test_the_generated_pages_are_current():
    for path, text in write_reference.pages().items():
        assert path.read_text("utf-8") == text, "run scripts/write_reference.py"


def test_every_column_is_defined_and_every_setting_explained():
    page = write_reference.columns_page()
    for column in pipeline.columns(Config()):
        assert column.definition
        assert f"`{column.name}`" in page
    keys = [line for line in write_reference.settings_page().splitlines() if line.startswith("| `")]
    assert [line for line in keys if line.endswith("|  |")] == []


def test_words_that_a_numeric_setting_takes_are_listed():
    page = write_reference.settings_page()
    assert "| `tmr.max_beats` | `200` | ≥ 2 and ≤ 5000, or `all` |" in page
    assert "| `tmr.low_pass_hz` | `20.0` | ≥ 5 and ≤ 45, or `none` |" in page
