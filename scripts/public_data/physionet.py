"""Files of PhysioNet's open projects, found and verified by each project's list of checksums."""

import hashlib
from pathlib import PurePosixPath

import requests
from requests.adapters import HTTPAdapter, Retry

SERVER = "https://physionet.org/files"
_TIMEOUT_S = 60
_RETRY = Retry(total=3, backoff_factor=0.5, status_forcelist=(429, 500, 502, 503, 504))


class DownloadError(Exception):
    """A file could not be had, or is not what it should be."""


class PhysioNet:
    def __init__(self, server: str) -> None:
        self._server, self._session = server.rstrip("/"), requests.Session()
        self._session.mount(self._server, HTTPAdapter(max_retries=_RETRY))
        self._listings: dict[str, dict[str, tuple[str, str]]] = {}

    def close(self) -> None:
        self._session.close()

    def fetch(self, project: str, name: str) -> bytes:
        """The file of that name, in whichever of the project's folders it lies."""
        if (listed := self._listing(project).get(name)) is None:
            raise DownloadError(f"{project} lists no file {name}")
        checksum, path = listed
        content = self._get(f"{project}/{path}")
        if hashlib.sha256(content).hexdigest() != checksum:
            raise DownloadError(f"{project}/{path} does not match its checksum")
        return content

    def _listing(self, project: str) -> dict[str, tuple[str, str]]:
        if project not in self._listings:
            lines = self._get(f"{project}/SHA256SUMS.txt").decode(errors="replace").splitlines()
            pairs = [words for line in lines if len(words := line.split(maxsplit=1)) == 2]
            # Older editions of a file lie in deeper folders, so the shortest path wins.
            pairs.sort(key=lambda pair: -len(pair[1]))
            self._listings[project] = {PurePosixPath(p).name: (sha, p) for sha, p in pairs}
        return self._listings[project]

    def _get(self, path: str) -> bytes:
        url = f"{self._server}/{path}"
        try:
            response = self._session.get(url, timeout=_TIMEOUT_S)
        except requests.RequestException as error:
            raise DownloadError(f"cannot fetch {url} ({type(error).__name__})") from error
        if not response.ok:
            raise DownloadError(f"cannot fetch {url} (HTTP {response.status_code})")
        return response.content
