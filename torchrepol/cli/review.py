"""`torchrepol review`."""

import logging
import os
import sys
import threading
import webbrowser
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from torchrepol.cli import options

log = logging.getLogger("torchrepol")


def review(
    folder: Annotated[
        Path, Argument(metavar="DIR", help="The result folder that `analyze` wrote.")
    ],
    *,
    recordings: options.Recordings = None,
    port: Annotated[
        int, Option(metavar="N", min=0, max=65535, help="The port; 0 takes any free one.")
    ] = 0,
    blind: Annotated[
        bool,
        Option(
            "--blind",
            help="Hide record names and the manifest's columns; the page cannot reveal them.",
        ),
    ] = False,
    no_browser: Annotated[bool, Option("--no-browser", help="Only print the address.")] = False,
) -> None:
    """Look at every record in a browser, and correct it. Writes DIR/corrections.csv."""
    import torch

    from torchrepol.review import make_server

    # As in `analyze`, so that both give the same numbers.
    torch.set_num_threads(1)
    server = make_server(folder, port=port, blind=blind, recordings=recordings)
    address = f"http://{server.host}:{server.port}/"
    log.info("review: %s (Ctrl-C ends it; each decision is saved at once)", address)
    if not no_browser and _has_desktop():
        threading.Thread(target=webbrowser.open, args=[address], daemon=True).start()
    server.serve_forever()


def _has_desktop() -> bool:
    """Whether there is a desktop. Without one, `webbrowser` would start a text browser."""
    return sys.platform != "linux" or bool(
        {"DISPLAY", "WAYLAND_DISPLAY", "BROWSER"} & {*os.environ}
    )
