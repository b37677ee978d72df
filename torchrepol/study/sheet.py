"""The output of a study: its tables, figures and notes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
from matplotlib.axes import Axes

from torchrepol.cohort.results.export import write_table
from torchrepol.cohort.statistics import Comparison
from torchrepol.errors import UsageError
from torchrepol.report import figure_files
from torchrepol.study.request import Cohort


@dataclass(frozen=True)
class Drawing:
    """A figure that is not drawn until it is saved."""

    draw: Callable[[list[Axes]], object]
    panels: int = 1
    across: int | None = None
    height_in: float = 3.2
    width_in: float = figure_files.PANEL_WIDTH_IN
    solid: bool = False
    """Whether the axes are three-dimensional."""

    @property
    def columns(self) -> int:
        return self.across or figure_files.columns_for(self.panels)

    def save(self, path: Path) -> None:
        size_in = self.width_in, self.height_in
        with figure_files.panels(
            path, self.panels, across=self.columns, size_in=size_in, solid=self.solid
        ) as axes:
            self.draw(axes)


class Sheet:
    """The numbers and the named figures as loose files, with the numbers printed.

    That is all that the scripts in a checkout write. `Page` takes the rest too.
    """

    def __init__(self, out: Path) -> None:
        self.out = out

    def numbers(self, name: str, found: Comparison | pd.DataFrame, *, quiet: bool = False) -> None:
        """Unrounded, in `NAME.csv`."""
        path = self.out / f"{name}.csv"
        if isinstance(found, Comparison):
            found.save(path)
        else:
            write_table(found, path)
        if not quiet:
            text = found if isinstance(found, Comparison) else found.to_string(index=False)
            print(f"== {path} ==\n\n{text}\n")

    def figure(self, label: str, caption: str, drawing: Drawing, *, name: str = "") -> None:
        """`label` is its number in the paper, or empty if the paper has no such figure."""
        if name:
            drawing.save(self.out / f"{name}.png")

    def give_up(self, why: str) -> None:
        """No record has a value, so the rest of the study is not done."""
        raise UsageError(why)

    def table(
        self, label: str, caption: str, table: pd.DataFrame, unrounded: pd.DataFrame | None = None
    ) -> None:
        """As the paper lays it out, with its cells rounded to text."""

    def note(self, text: str) -> None:
        """Why something is absent, or what the reader should know at this place."""

    def open(self, title: str, paper: str) -> None:
        """Name the study, before its work."""

    def describe(self, cohort: Cohort, *, value: str, reasons: Sequence[str]) -> None:
        """Say how many records have a `value`, why the others have none, and how it was made."""

    def methods(self, text: str) -> None:
        """Add to the paragraph on how the values were made."""
