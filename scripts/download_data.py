"""Download the public ECGs that the tests and validations use. docs/data.md lists them.

Files that are already there are kept, so the same command continues an interrupted download.
"""

import argparse
import os
import sys
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path, PurePosixPath

from tqdm import tqdm

from public_data import catalog, excerpts, physionet, references
from public_data.physionet import DownloadError, PhysioNet
from torchrepol.errors import UsageError
from torchrepol.io import storage


def download_record(server: PhysioNet, source: catalog.Source, name: str, to: list[Path]) -> None:
    stem = PurePosixPath(name).name
    files = {each: server.fetch(source.project, f"{stem}.{each}") for each in source.suffixes}
    if source.excerpt:
        files = excerpts.cut(files, source.excerpt, name=stem, to=to[0].stem)
    storage.make_folder(to[0].parent)
    # The header comes last, so that nothing takes half a record for a whole one.
    for path, content in reversed(list(zip(to, files.values(), strict=True))):
        if storage.is_vacant(path):
            with storage.replacing(path) as file:
                file.write(content)


def download_folder(server: PhysioNet, data: Path, folder: str) -> list[str]:
    """Returns the records that are not the very ones on which the figures were measured."""
    rows, different = catalog.downloadable().query("folder == @folder"), []
    for row in tqdm(rows.itertuples(), folder, len(rows), leave=False, disable=None):
        source = catalog.SOURCES[row.source]
        files = catalog.files_of(data, row.path, source)
        if any(map(storage.is_vacant, files)):
            download_record(server, source, row.name, files)
        if catalog.fingerprint(files) != row.fingerprint:
            different.append(row.path)
    reference = data / folder / "reference.csv"
    if folder in references.BY_FOLDER and storage.is_vacant(reference):
        table = references.BY_FOLDER[folder](server)
        storage.write_text(reference, table.to_csv(index=False, lineterminator="\n"))
    return different


def main(words: Sequence[str] | None = None) -> int:
    known = sorted(set(catalog.downloadable()["folder"]))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="*", help=f"default: all of {', '.join(known)}")
    parser.add_argument(
        "--data",
        type=Path,
        default=os.environ.get("TORCHREPOL_DATA") or None,
        help="the folder to fill; default: TORCHREPOL_DATA",
    )
    parser.add_argument("--server", default=physionet.SERVER, help="default: %(default)s")
    arguments = parser.parse_args(words)
    if arguments.data is None:
        parser.error("no data folder: pass --data or set TORCHREPOL_DATA")
    if unknown := [name for name in arguments.folders if name not in known]:
        parser.error(f"cannot download {', '.join(unknown)}; choose from {', '.join(known)}")

    failed = False
    with closing(PhysioNet(arguments.server)) as server:
        for folder in arguments.folders or known:
            try:
                different = download_folder(server, arguments.data, folder)
            except (DownloadError, UsageError, OSError) as error:
                print(f"{folder}: incomplete: {error}", file=sys.stderr)
                failed = True
                continue
            print(f"{folder}: complete", flush=True)
            if different:
                print(f"  These differ from the records behind the figures: {', '.join(different)}")
    print("docs/data.md names each database's authors and licence. Please credit them.")
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
