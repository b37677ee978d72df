"""Options that several commands have."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option
from typer.core import TyperCommand

from torchrepol.errors import UsageError

Inputs = Annotated[
    list[Path] | None,
    Argument(metavar="INPUT", help="ECG files, or folders and archives of them.", readable=False),
]
Out = Annotated[Path, Option(metavar="DIR", help="The folder for the results.")]
Manifest = Annotated[
    Path | None,
    Option(metavar="FILE", help="A CSV or .xlsx table with a `path` column, in place of INPUT."),
]
PathColumn = Annotated[
    str | None, Option(metavar="NAME", help="The manifest's column of paths, if not `path`.")
]
Encoding = Annotated[
    str | None,
    Option(
        metavar="NAME",
        help="The text encoding of a table that is not UTF-8, such as cp1251 or gbk.",
    ),
]
Config = Annotated[
    str | None,
    Option(
        metavar="NAME_OR_FILE",
        help="The name of a shipped configuration, such as vindex-published, or a TOML file.",
    ),
]
Assignments = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Change one setting; may be repeated."),
]
Device = Annotated[
    str,
    Option(
        metavar="auto|cpu|cuda|cuda:N",
        help="Where to compute. auto uses the CPU, and adds the working GPUs for a large cohort.",
    ),
]
Workers = Annotated[
    int | None,
    Option(
        metavar="N",
        help="The number of worker processes; by default one for each core, and up to 4 "
        "for each GPU.",
    ),
]
Rate = Annotated[
    float | None, Option(metavar="HZ", help="The sampling rate of files that do not state one.")
]
Units = Annotated[
    str | None,
    Option(
        metavar="uV|mV|V|unknown",
        help="The amplitude unit of files that do not state one. unknown applies to every "
        "file, and then only intervals are measured.",
    ),
]
Leads = Annotated[str | None, Option(metavar="LIST", help="Use only these leads, such as ii,v2.")]
LeadOrder = Annotated[
    str | None,
    Option(
        metavar="LIST",
        help="The lead names of files that do not name them, such as I,II,V1. A-B makes a "
        "lead from the difference of two channels.",
    ),
]
Recordings = Annotated[
    Path | None,
    Option(
        metavar="FOLDER",
        help="The folder that now holds the recordings, if they have moved since the analysis.",
    ),
]
Overwrite = Annotated[
    bool, Option("--overwrite", help="Start afresh, and replace the results in DIR when done.")
]
Export = Annotated[
    str | None, Option(metavar="xlsx,parquet", help="Write the tables in these formats too.")
]
NoReport = Annotated[bool, Option("--no-report", help="Do not write report.html.")]
Reference = Annotated[
    str | None,
    Option(
        metavar="GROUP",
        help="The group that the others are compared with; by default the first in sorted order.",
    ),
]
Where = Annotated[
    str | None,
    Option(
        metavar="CONDITION",
        help='Include only the records that meet this condition, such as "qrs_ms < 120 and '
        'not paced".',
    ),
]
Join = Annotated[
    Path | None, Option(metavar="FILE", help="A CSV or .xlsx table whose columns are added.")
]
Key = Annotated[
    str | None,
    Option(
        metavar="COLUMN[=THEIRS]",
        help="The column by which --join matches rows; by default `record`. Write "
        "OURS=THEIRS if the two tables name it differently.",
    ),
]


def names(listed: str) -> list[str]:
    """The names in an option such as `age,sex`."""
    return [name.strip() for name in listed.split(",") if name.strip()]


class OptionsOnce(TyperCommand):
    """A command that refuses a repeated option, instead of silently keeping the last value."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        typed = [argument.partition("=")[0] for argument in args]
        for option in self.params:
            takes_one = not (option.multiple or getattr(option, "is_flag", True))
            if takes_one and sum(map(typed.count, option.opts)) > 1:
                expected = "one list with commas" if option.metavar == "LIST" else "one value"
                raise UsageError(f"{option.opts[0]} is given more than once; it takes {expected}")
        return super().parse_args(ctx, args)
