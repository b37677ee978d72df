"""`study.html`: a study's tables and figures under their numbers in the paper."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from torchrepol.cohort.results.export import check_writable, write_table
from torchrepol.cohort.results.folder import REPORT_MARK
from torchrepol.cohort.statistics import Comparison, selection
from torchrepol.io import staging, storage
from torchrepol.report import overview
from torchrepol.report.canvas import data_uri, has_glyphs
from torchrepol.report.figure_files import check_formats
from torchrepol.report.methods_text import methods_paragraph, nearest_named
from torchrepol.report.templating import render
from torchrepol.study.request import Cohort
from torchrepol.study.sheet import Drawing, Sheet
from torchrepol.version import VERSION

log = logging.getLogger("torchrepol")

_CONTENTS = ("table", "caption")


@dataclass(frozen=True, eq=False)
class Exhibit:
    """A table, a figure, or a note if it is neither."""

    label: str
    caption: str
    table: pd.DataFrame | None = None
    image: str = ""
    file: str = ""
    width_in: float = 0.0


class Page(Sheet):
    """Gathers a study. `write` gives `study.html`, beside `tables.xlsx` and `figures/`.

    The figures are PNG, and those further `formats`.
    """

    def __init__(self, out: Path, *, formats: Sequence[str] = ()) -> None:
        super().__init__(out)
        check_formats(formats)
        self._formats = [name for name in dict.fromkeys(formats) if name != "png"]
        self.path, self._workbook = out / "study.html", out / "tables.xlsx"
        storage.check_replaceable(self.path, REPORT_MARK)
        check_writable(self._workbook, storage.header_mark(_CONTENTS))
        self.n_failed = 0
        """The records that could not be read."""
        self._exhibits: list[Exhibit] = []
        self._files: list[str] = []
        self._context: dict[str, object] = {
            "lead": "",
            "cautions": [],
            "gaps": [],
            "methods": "",
            "flow": [],
        }

    def open(self, title: str, paper: str) -> None:
        self._context |= {"title": title, "paper": paper}

    def describe(self, cohort: Cohort, *, value: str, reasons: Sequence[str]) -> None:
        table, flow = cohort.table, cohort.flow
        self.n_failed = int(flow.unreadable.sum())
        sizes = ", ".join(f"{name} ({rows.sum()})" for name, rows in cohort.groups.items())
        lead = f"{table[value].count()} of {len(table)} records have a value."
        table = cohort.run.table[~flow.excluded]
        why = table["reason"].astype(object)
        for reason in reasons:
            why = why.fillna(table[reason].astype(object))
        self._context |= {
            "lead": f"{lead} By {cohort.by}: {sizes}." if len(cohort.groups) > 1 else lead,
            "cautions": _cautions(cohort),
            "gaps": overview.tally(table.assign(reason=why)[table[value].isna()], "reason"),
            "flow": flow.rows() if flow.is_selective else [],
        }
        if flow.is_selective:
            self.numbers("flow", pd.DataFrame(flow.rows()))
        self.methods(methods_paragraph(cohort.run, flow))

    def methods(self, text: str) -> None:
        self._context["methods"] = f"{self._context['methods']} {text}".strip()

    def numbers(self, name: str, found: Comparison | pd.DataFrame, *, quiet: bool = False) -> None:
        super().numbers(name, found, quiet=True)
        self._files.append(f"{name}.csv")

    def table(
        self, label: str, caption: str, table: pd.DataFrame, unrounded: pd.DataFrame | None = None
    ) -> None:
        if unrounded is not None:
            self.numbers(_stem(label), unrounded)
        self._exhibits.append(Exhibit(label, caption, table.fillna("")))

    def figure(self, label: str, caption: str, drawing: Drawing, *, name: str = "") -> None:
        stem = _stem(label) or name
        earlier = sum(each.label == label for each in self._exhibits if each.image and label)
        file = f"figures/{stem}{f'_{earlier + 1}' * bool(earlier)}.png"
        drawing.save(self.out / file)
        for name in self._formats:
            drawing.save((self.out / file).with_suffix(f".{name}"))
        image = data_uri(staging.latest(self.out / file).read_bytes())
        width_in = drawing.columns * drawing.width_in
        self._exhibits.append(Exhibit(label, caption, None, image, file, width_in))

    def note(self, text: str) -> None:
        self._exhibits.append(Exhibit("", text))

    def give_up(self, why: str) -> None:
        log.warning("warning: %s", why)
        self.note(f"{why[0].upper()}{why[1:]}.")

    def write(self) -> Path:
        """Write the page and the workbook, and return the page's path."""
        tables = [(each, each.table) for each in self._exhibits if each.table is not None]
        contents = pd.DataFrame([(each.label, each.caption) for each, _ in tables], None, _CONTENTS)
        sheets = {"contents": contents} | {each.label: table for each, table in tables}
        write_table(contents, self._workbook, sheets=sheets)
        known = {"exhibits": self._exhibits, "files": self._files, "version": VERSION}
        storage.write_text(self.path, render("study.html", anchors={}, **known, **self._context))
        return self.path


def _stem(label: str) -> str:
    return re.sub(r"[^a-z0-9-]+", "_", label.lower())


def _cautions(cohort: Cohort) -> list[str]:
    # `--cut` is an option of `compare` alone.
    table, notes = cohort.table, [re.sub(r"; --cut .*", ".", note) for note in cohort.notes]
    name, changes = nearest_named(cohort.run.config)
    if changes or not name.endswith("-published"):
        notes.append(
            "The settings are not those of the published steps, so the values and thresholds "
            "are not comparable with the paper's; see Methods."
        )
    if doubtful := int(table.filter(["review"]).count().sum()):
        notes.append(
            f"{doubtful} of the records have a review note, and are included. "
            "`torchrepol review` shows them."
        )
    for column, repeats in selection.repeated_ids(table).items():
        notes.append(
            f"{column} looks like a patient's id, and {repeats} records repeat one. The tests "
            f"here treat them as independent; `torchrepol compare --patient {column}` does not."
        )
    if not all(map(has_glyphs, cohort.groups)):
        notes.append("No installed font has some groups' names, so the figures number them.")
    return notes
