"""Find a survey's file in the data folder, or download it there and check it."""

import contextlib
import hashlib
import os
from pathlib import Path

from occusk._runtime import import_extra
from occusk.datasets._catalog import Entry

_HOST = "https://raw.githubusercontent.com"
_TIMEOUT_SECONDS = 30

Folder = str | os.PathLike[str] | None


def path_of(entry: Entry, data_home: Folder) -> Path:
    """Return where the survey's file belongs, whether or not it is there."""
    folder = data_home or os.environ.get("OCCUSK_DATA") or "~/occusk_data"
    return Path(folder).expanduser() / entry.file


def checked_file(entry: Entry, data_home: Folder, download: bool) -> Path:
    """Return the path of a file that has the right checksum. A file in place is never replaced."""
    path, url = path_of(entry, data_home), f"{_HOST}/{entry.repository}/data/{entry.file}"
    by_hand = f"To put it in place by hand, save {url} as {path}."
    if path.exists():
        if hashlib.sha256(path.read_bytes()).hexdigest() != entry.sha256:
            raise OSError(
                f"{path} is cut short, altered or another version: its SHA-256 is not "
                f"{entry.sha256}. Move it away, and it will be downloaded again. {by_hand}"
            )
        return path
    if not download:
        raise FileNotFoundError(f"{entry.file} is not in {path.parent}. {by_hand}")
    pooch = import_extra("pooch", "data")
    new_folders = [folder for folder in path.parents if not folder.exists()]
    try:
        # pooch writes to a temporary file, and moves it only once its checksum is right.
        downloader = pooch.HTTPDownloader(timeout=_TIMEOUT_SECONDS)
        pooch.retrieve(url, entry.sha256, path.name, path.parent, downloader=downloader)
    except (OSError, ValueError) as error:
        cause = "Its checksum is wrong" if "SHA256" in str(error) else str(error).rstrip(".")
        raise OSError(f"Cannot download {entry.file}. {cause}. {by_hand}") from error
    finally:
        for folder in new_folders:
            with contextlib.suppress(OSError):  # It is not empty, if the download succeeded.
                folder.rmdir()
    return path
