"""The review page's HTTP routes. None takes a file path: records are addressed by number."""

import logging
import math
import socket
from collections import defaultdict
from dataclasses import asdict
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from flask import Blueprint, Flask, Response, abort, current_app, g, request, send_file
from werkzeug import serving
from werkzeug.exceptions import HTTPException

from torchrepol.cohort.decision import Correction
from torchrepol.errors import TorchrepolError, UsageError
from torchrepol.review import security, views
from torchrepol.review.reviewed_run import ReviewedRun

log = logging.getLogger("torchrepol")

LOOPBACK = "127.0.0.1"
_LONGEST_STRIP_S = 120
_MOST_LINES = 500
_LARGEST_REQUEST_BYTES = 1 << 16
_MEDIA_TYPES = {".js": "text/javascript", ".css": "text/css", ".html": "text/html"}

api = Blueprint("api", __name__, url_prefix="/api")


def create_app(
    folder: str | Path, *, blind: bool = False, recordings: str | Path | None = None
) -> Flask:
    """The page of a result folder. With `blind`, the reader cannot switch blinding off.

    `recordings` is the folder to which its recordings have moved.
    """
    app = Flask(__name__)
    app.after_request(_with_own_media_type)
    app.json.sort_keys = False  # type: ignore[attr-defined]
    app.config.update(
        REVIEWED_RUN=ReviewedRun(folder, recordings=recordings),
        DECIDED_BY_PAGE=defaultdict(list),
        BLIND=blind,
        MAX_CONTENT_LENGTH=_LARGEST_REQUEST_BYTES,
    )
    app.before_request(security.refuse_strangers)
    app.after_request(security.add_headers)
    app.register_error_handler(Exception, _explain)
    app.register_blueprint(api)
    plotly = _plotly_script()
    app.add_url_rule("/", "page", lambda: app.send_static_file("page.html"))
    app.add_url_rule("/plotly.js", "plotly", lambda: send_file(plotly, "text/javascript"))
    return app


def make_server(
    folder: str | Path, *, port: int = 0, blind: bool = False, recordings: str | Path | None = None
) -> serving.BaseWSGIServer:
    """A server that listens on loopback, at any free port if `port` is 0."""
    app = create_app(folder, blind=blind, recordings=recordings)
    # Given no socket, Werkzeug would exit the process over a port that is taken.
    try:
        listener = socket.create_server((LOOPBACK, port))
    except OSError as error:
        cause = (error.strerror or "").split(" (")[0]
        raise UsageError(f"cannot listen on port {port}: {cause}; choose another --port") from None
    with listener:
        return serving.make_server(
            LOOPBACK, port, app, threaded=True, request_handler=_Quiet, fd=listener.fileno()
        )


class _Quiet(serving.WSGIRequestHandler):
    def log_request(self, code: int | str = "-", size: int | str = "-") -> None:
        """The terminal is no place for a line on each request."""


def _plotly_script() -> Path:
    # Found without importing plotly, of which nothing else is needed.
    spec = find_spec("plotly")
    if spec is None or spec.origin is None:
        raise UsageError("the review page needs plotly: pip install plotly")
    return Path(spec.origin).parent / "package_data" / "plotly.min.js"


def _with_own_media_type(response: Response) -> Response:
    """Windows' registry may call a script plain text, which browsers then refuse to run."""
    suffix = ".html" if request.path == "/" else Path(request.path).suffix
    if response.status_code == 200 and suffix in _MEDIA_TYPES:
        response.mimetype = _MEDIA_TYPES[suffix]
    return response


def _explain(error: Exception) -> tuple[dict[str, str], int]:
    if isinstance(error, HTTPException):
        return {"error": error.description or error.name}, error.code or 500
    if not isinstance(error, TorchrepolError | OSError):
        log.error("the review page met an error", exc_info=error)
    if g.get("blind") and not isinstance(error, UsageError):
        log.warning("%s", error)  # It may name the record.
        return {"error": "That did not work; the terminal says why."}, 500
    return {"error": str(error)}, 400 if isinstance(error, UsageError) else 500


@api.before_request
def _take_seat() -> None:
    g.blind = current_app.config["BLIND"] or request.args.get("blind") == "1"
    g.reviewed = current_app.config["REVIEWED_RUN"] = current_app.config["REVIEWED_RUN"].refreshed()
    # A page left open must not decide on whichever record has that number now.
    if request.args.get("edition", g.reviewed.edition) != g.reviewed.edition:
        abort(409, "The folder now holds other records. Reload this page.")
    if (request.view_args or {}).get("number", 0) >= len(g.reviewed.names):
        abort(404, "There is no such record.")


@api.get("/cohort")
def cohort() -> views.Json:
    reviewed: ReviewedRun = g.reviewed
    listing = reviewed.listing(blind=g.blind)
    subsets = listing.subsets(reviewed.decisions())
    return {
        "title": reviewed.run.folder.resolve().name,
        "edition": reviewed.edition,
        "blind": g.blind,
        "always_blind": current_app.config["BLIND"],
        "sortable": listing.sortable,
        "counts": {name: int(mask.sum()) for name, mask in subsets.items()},
        "unapplied": reviewed.count_unapplied(),
        "command": reviewed.apply_command(),
        "other_version": reviewed.other_version,
    }


@api.get("/order")
def order() -> list[int]:
    asked = request.args
    return g.reviewed.listing(blind=g.blind).order(
        g.reviewed.decisions(),
        show=asked.get("show", "all"),
        search=asked.get("search", ""),
        sort=asked.get("sort", ""),
        descending=asked.get("descending") == "1",
    )


@api.get("/lines")
def lines() -> list[views.Json]:
    numbers = request.args.getlist("number", int)[:_MOST_LINES]
    numbers = [number for number in numbers if 0 <= number < len(g.reviewed.names)]
    sort = request.args.get("sort", "")
    return g.reviewed.listing(blind=g.blind).lines(numbers, g.reviewed.decisions(), sort)


@api.get("/records/<int:number>")
def overview(number: int) -> views.Json:
    if "ahead" in request.args:
        g.reviewed.ahead = number
    else:
        g.reviewed.opened = number
    return views.overview(g.reviewed, number, blind=g.blind)


@api.get("/records/<int:number>/strip")
def strip(number: int) -> views.Json:
    start_s = request.args.get("start_s", 0.0, float)
    duration_s = request.args.get("duration_s", 10.0, float)
    if not (math.isfinite(start_s) and 0 < duration_s <= _LONGEST_STRIP_S):
        raise UsageError(f"expected a start, and a duration of at most {_LONGEST_STRIP_S} s")
    raw = request.args.get("raw") == "1"
    return views.strip(g.reviewed, number, start_s=start_s, duration_s=duration_s, raw=raw)


@api.get("/records/<int:number>/analysis")
def analysis(number: int) -> views.Json:
    return views.analysis(g.reviewed, number)


@api.get("/records/<int:number>/pictures/<key>")
def picture(number: int, key: str) -> Response:
    image = views.picture(g.reviewed, number, key, computed=request.args.get("computed") == "1")
    return Response(image or abort(404, "There is no such picture."), mimetype="image/png")


@api.post("/records/<int:number>/decisions")
def decide(number: int) -> views.Json:
    sent: Any = request.get_json()
    if not isinstance(sent, dict) or not isinstance(sent.get("what"), str):
        raise UsageError('expected {"what": ..., "value": ...}')
    value, seen = (
        "" if sent.get(name) is None else str(sent[name]) for name in ("value", "fingerprint")
    )
    _decided_here().append(g.reviewed.decide_on_page(number, sent["what"], value, seen=seen))
    return asdict(g.reviewed.decision(number))


@api.post("/undo")
def undo() -> views.Json:
    """Undo only this page's own decisions, since another page may be open on the same folder."""
    decided = _decided_here()
    while decided:
        number = [g.reviewed.undo(row) for row in reversed(decided[-1])][-1]
        row = decided.pop()[0]
        if number is not None:
            return {"number": number, "what": row.what, "value": row.value}
    return {"number": None}


def _decided_here() -> list[list[Correction]]:
    """The rows of each decision."""
    return current_app.config["DECIDED_BY_PAGE"][request.args.get("page", "")]
