"""A server on loopback that is laid out as PhysioNet's files are."""

import hashlib
import threading
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer


def write_checksums(root):
    """The list that each project has, for each folder `root/project/version`."""
    for project in root.glob("*/*"):
        files = [x for x in sorted(project.rglob("*")) if x.is_file() and x.stem != "SHA256SUMS"]
        lines = [
            f"{hashlib.sha256(x.read_bytes()).hexdigest()} {x.relative_to(project).as_posix()}\n"
            for x in files
        ]
        (project / "SHA256SUMS.txt").write_text("".join(lines))


@contextmanager
def serving(root):
    """Yields the address, and a list that gets the path of each request."""
    asked = []

    class Handler(SimpleHTTPRequestHandler):
        def log_request(self, *_):
            asked.append(self.path)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=root)) as server:
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        try:
            yield f"http://127.0.0.1:{server.server_port}", asked
        finally:
            server.shutdown()
            thread.join()
