"""Protecting the server, which has no password, from requests by other web sites."""

import re

from flask import Response, abort, request

# Any port, since an SSH tunnel may arrive on another one.
_OWN_HOST = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:\d+)?", re.IGNORECASE)
_HEADERS = {
    # Plotly styles its elements inline. Scripts come from this server alone.
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; "
    "img-src 'self' data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


def refuse_strangers() -> None:
    """A foreign `Host` is how a site reaches loopback under its own name (DNS rebinding)."""
    host = request.headers.get("Host", "")
    if not _OWN_HOST.fullmatch(host):
        abort(403, "This page answers only to 127.0.0.1 and localhost.")
    own_origin = request.headers.get("Origin", f"http://{host}") == f"http://{host}"
    if not own_origin or request.headers.get("Sec-Fetch-Site") in ("cross-site", "same-site"):
        abort(403, "Requests from other sites are refused. Type the address into the browser.")
    # A cross-site JSON request needs a CORS preflight, which this server never grants.
    if request.method == "POST" and not request.is_json:
        abort(415, "Expected JSON.")


def add_headers(response: Response) -> Response:
    response.headers.update(_HEADERS)
    # Patients' data stays out of the browser's cache.
    response.headers.setdefault("Cache-Control", "no-store")
    return response
