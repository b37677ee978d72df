"""Write docs/columns.md and docs/settings.md from the code."""

import argparse
import inspect
import json
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from torchrepol import pipeline
from torchrepol.cohort.results.table import RUN_COLUMNS, STATED_COLUMNS
from torchrepol.cohort.running.work import BEAT_COLUMNS
from torchrepol.config import Config
from torchrepol.indices import review
from torchrepol.indices.base import Column
from torchrepol.indices.summary import Summary
from torchrepol.settings import Settings

DOCS = Path(__file__).parents[1] / "docs"
_NOTICE = "<!-- Written by scripts/write_reference.py. Change the code, then run it. -->\n"
_BOUNDS = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}
_RESULTS = """\
The table has one row for each record. The manifest's own columns follow those below. A value that
cannot be computed is empty, never 0, and the column named under "Why empty" gives the reason.

The columns in bold are the indices: `compare` and the report use them by default, and
`nn.IndexFeatures` computes them with a gradient. The others describe the record or the measurement.
A *good lead* is one that is not absent, flat or noisy. The [glossary](glossary.md) explains the
other terms.
"""
_BEATS_FILE = """\
The table has one row for each detected beat, including ectopic ones. Times are measured from the
record's start. A mark (a wave's onset, peak or end) that was not found is empty.
A [neural network](model-card.md) places the marks, unless
`beats.delineation.method` chooses [Martínez's rules](methods/martinez.md).
"""
_SETTINGS = """\
Settings can come from a TOML file (`--config FILE`), from a shipped configuration in `configs/`
(`--config aune`), or one by one (`--set intervals.max_beats=51`). A result folder's `run.json`
records all of them. A key that ends in `_s`, `_ms`, `_hz`, `_uv` or `_bpm` has that unit.
"""
_STATED = "These columns appear only if a file states them. They are copied without any check.\n"
_TABLES = {
    "episodes": "One row for each episode of one rhythm in each record of 30 s or more.\n",
    "leads": "One row for each record and lead, measured on the median beat.\n",
    "trends": "One row for each window of a record over 10 minutes long.\n",
}
_BEATS = {
    "record": "As in `results.csv`",
    "r_s": "Time of the QRS complex: the fiducial point on which beats of one shape are aligned",
    "qrs_on_s": "QRS onset",
    "qrs_end_s": "QRS end",
    "t_on_s": "T onset",
    "t_peak_s": "T peak",
    "t_end_s": "T end",
    "p_on_s": "P onset; empty without a P wave, as in AF",
    "p_end_s": "P end",
    "t_end_sd_ms": "Expected SD of the difference between this T end and a cardiologist's",
    "rr_ms": "RR interval from the previous beat",
    "qt_ms": "QRS onset to T end",
    "normal": "Whether the beat has the usual shape and is not premature",
    "usable": "Whether the indices may use it: normal, undamaged, and not beside an ectopic beat",
}


def columns_page() -> str:
    parts = [
        f"{_NOTICE}\n# Columns\n",
        "## results.csv\n",
        _RESULTS,
        _columns([*RUN_COLUMNS, *review.COLUMNS, *Summary.columns, *pipeline.ORIGIN]),
    ]
    for name, index in Config().families().items():
        parts += [f"### {name}\n", f"{_summary(index)}\n", _columns(index.columns)]
    parts += ["### Stated by the file\n", _STATED, _columns(STATED_COLUMNS)]
    for name, columns in pipeline.TABLES.items():
        parts += [f"## {name}.csv\n", _TABLES[name], _columns(columns)]
    beats = [(f"`{name}`", _unit(name), _BEATS[name]) for name in ("record", *BEAT_COLUMNS)]
    parts += ["## beats.csv\n", _BEATS_FILE, _table(("Column", "Unit", "Definition"), beats)]
    return "\n".join(parts)


def _unit(name: str) -> str:
    return suffix if (suffix := name.rpartition("_")[2]) in ("s", "ms") else ""


def settings_page() -> str:
    parts = [f"{_NOTICE}\n# Settings\n", _SETTINGS]
    header, config = ("Key", "Default", "Allowed", "Meaning"), Config()
    sections = {name: value for name, value in config if isinstance(value, Settings)}
    parts.append(_table(header, [row for row in _settings(config) if "." not in row[0]]))
    for name, section in sections.items():
        rows = list(_settings(section, f"{name}."))
        table = _table(header, rows) if rows else "This family has no settings of its own.\n"
        parts += [f"## {name}\n", f"{_summary(section)}\n", table]
    return "\n".join(parts)


def _columns(columns: Iterable[Column]) -> str:
    rows = [
        (
            f"**`{column.name}`**" if column.kind == "feature" else f"`{column.name}`",
            column.unit,
            column.definition.rstrip("."),
            column.source,
            f"`{column.reason}`" if column.reason else "",
        )
        for column in columns
    ]
    return _table(("Column", "Unit", "Definition", "Source", "Why empty"), rows)


def _settings(section: Settings, prefix: str = "") -> Iterator[tuple[str, ...]]:
    schema = section.model_json_schema()["properties"]
    for name, value in section:
        meaning = type(section).model_fields[name].description or ""
        if isinstance(value, Settings):
            if meaning:
                yield f"`{prefix}{name}.*`", "", "", meaning
            yield from _settings(value, f"{prefix}{name}.")
        else:
            default = json.dumps(section.model_dump(mode="json")[name])
            shown = "" if value is None else f"`{default}`"
            allowed = _families() if prefix + name == "indices" else _allowed(schema[name])
            yield f"`{prefix}{name}`", shown, allowed, meaning


def _families() -> str:
    return "A list of any of " + ", ".join(f"`{name}`" for name in Config().families())


def _allowed(schema: dict[str, Any]) -> str:
    limits = []
    for choice in schema.get("anyOf", [schema]):
        if bounds := [f"{sign} {choice[key]:g}" for key, sign in _BOUNDS.items() if key in choice]:
            limits.append(" and ".join(bounds))
        # A choice of one word is a `const` in the schema, and one of several words is an `enum`.
        words = [choice["const"]] if "const" in choice else choice.get("enum", [])
        words = ["true", "false"] if choice.get("type") == "boolean" else words
        limits += [f"`{word}`" for word in words]
    return ", or ".join(limits) if "anyOf" in schema else ", ".join(limits)


def _summary(section: Settings) -> str:
    return (inspect.getdoc(section) or "").split("\n\n")[0]


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [
        [" ".join(cell.split()).replace("|", "\\|") for cell in row] for row in (header, *rows)
    ]
    head, *body = (f"| {' | '.join(line)} |\n" for line in lines)
    return head + "|---" * len(header) + "|\n" + "".join(body)


def pages() -> dict[Path, str]:
    return {DOCS / "columns.md": columns_page(), DOCS / "settings.md": settings_page()}


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8", newline="\n")


if __name__ == "__main__":
    main()
