"""The `torchrepol` command. Nothing here imports torch, so that `--help` answers at once."""

import atexit
import errno
import gc
import logging
import sys
from collections.abc import Sequence
from typing import Annotated, NoReturn

import typer

from torchrepol.cli import (
    check,
    compare,
    console,
    median_beats,
    options,
    report,
    review,
    runs,
    simulate,
    study,
    train,
)
from torchrepol.errors import ReadError, TorchrepolError, UsageError
from torchrepol.version import VERSION

log = logging.getLogger("torchrepol")

_WRONG_CALL, _STOPPED, _INTERRUPTED = 2, 3, 130
_RESUMING = ("analyze", "merge", "study")

app = typer.Typer(
    add_completion=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command()(runs.demo)
app.command()(runs.analyze)
app.command()(runs.delineate)
app.command()(runs.merge)
app.command(cls=options.OptionsOnce)(compare.compare)
app.command(cls=options.OptionsOnce)(report.report)
app.command()(review.review)
app.command("median-beats")(median_beats.median_beats)
app.command()(simulate.simulate)
app.command(cls=options.OptionsOnce)(study.study)
app.command()(train.train)
app.command()(train.predict)
app.command()(check.check)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"torchrepol {VERSION}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Ventricular repolarization indices for whole ECG cohorts.

    Exit status: 0 when every input was read, 1 when some were not, 2 for a wrong call.
    """


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Run a command and exit with its status."""
    handler, level = logging.StreamHandler(), log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    console.escape_unprintable()
    typed = sys.argv[1:] if arguments is None else arguments
    if arguments is None:
        atexit.register(gc.freeze)  # Collecting torch's objects delays the exit by about a second.
    try:
        sys.exit(_status(console.with_wildcards_expanded(typed)))
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


def _status(arguments: list[str]) -> int:
    resumes = bool(arguments) and arguments[0] in _RESUMING
    advice = "; finished records are saved, and the same command resumes" if resumes else ""
    try:
        command = typer.main.get_command(app)
        status = command.main(arguments or ["--help"], "torchrepol", standalone_mode=False)
    except (KeyboardInterrupt, typer.Abort):
        status = _INTERRUPTED
    except (UsageError, ReadError) as error:
        return _complain(str(error), _WRONG_CALL)
    except TorchrepolError as error:
        return _complain(str(error), _STOPPED)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            place = f"{error.filename or 'the output'} ({error.strerror})"
            return _complain(f"no room on the disk for {place}{advice}", _STOPPED)
        cause = f"{error.filename}: {error.strerror}" if error.filename else str(error)
        return _complain(cause, _STOPPED)
    except Exception as error:
        # Typer does not export the class of its parser's errors.
        if not hasattr(error, "format_message"):
            raise
        return _complain(error.format_message(), _WRONG_CALL)
    if status == _INTERRUPTED:
        log.error("interrupted%s", advice)
    return (status or 0) if arguments else _WRONG_CALL


def _complain(message: str, status: int) -> int:
    log.error("error: %s", " ".join(message.splitlines()))
    return status
