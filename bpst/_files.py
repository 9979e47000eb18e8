"""Validate paths, and write files atomically."""

import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from ._checks.errors import DataError
from ._checks.messages import Message, Option

PathLike = str | os.PathLike[str]

# Sidecar files that other programs would trust over a file's new contents. Cache suffixes are
# appended to its name, and sibling suffixes replace its suffix.
_CACHES = (".aux.xml", ".ovr", ".msk", "-wal", "-shm", "-journal")
_SIBLINGS = {
    ".shp": (".prj", ".qpj", ".cpg", ".qix", ".sbn", ".sbx"),
    ".gml": (".gfs", ".xsd"),
    ".tab": (".ind",),
}


def validate_input_path(path: PathLike) -> Path:
    """Return ``path`` if it is a nonempty file or the directory of a file geodatabase."""
    file = Path(path)
    if file.suffix.lower() == ".gdb" and file.is_dir():
        return file
    if not file.is_file():
        raise FileNotFoundError(f"There is no file {file}.")
    if not file.stat().st_size:
        raise DataError(f"{file} is empty.", "path")
    return file


def validate_output_path(path: PathLike, overwrite: bool) -> Path:
    file = Path(path)
    if not file.parent.is_dir():
        raise FileNotFoundError(f"There is no directory {file.parent} to write {file.name} in.")
    if file.is_dir():
        raise IsADirectoryError(f"{file} is a directory. Give a file name.")
    if file.exists() and not overwrite:
        advice = t"Choose another name, or pass {Option('overwrite', True)}."
        raise FileExistsError(Message(t"{file} exists. {advice}"))
    return file


@contextmanager
def write_atomically(
    path: PathLike, overwrite: bool, is_valid: Callable[[Path], bool] | None = None
) -> Iterator[Path]:
    """Yield a temporary path, and on success move it and its sidecar files to ``path``.

    GDAL may only log a failed write. For its formats, ``is_valid`` reads the file back.
    """
    requested, file = Path(path), validate_output_path(path, overwrite).resolve()
    with TemporaryDirectory(prefix=".bpst-", dir=file.parent) as directory:
        yield (temporary := Path(directory, requested.name))
        try:
            is_complete = is_valid is None or is_valid(temporary)
        except Exception as error:  # the readers share no exception class
            raise make_write_error(requested.name, error) from None
        if not is_complete:
            raise make_write_error(requested.name)
        targets = {part: file.with_name(part.name) for part in Path(directory).iterdir()}
        targets[temporary] = file
        caches = {Path(f"{name}{suffix}") for name in (requested, file) for suffix in _CACHES}
        suffixes = _SIBLINGS.get(file.suffix.lower(), ())
        siblings = {file.with_suffix(s) for suffix in suffixes for s in (suffix, suffix.upper())}
        for target in {*siblings, *targets.values()} - caches:
            validate_output_path(target, overwrite)
        for part, target in targets.items():
            with part.open("rb+") as stream:
                os.fsync(stream.fileno())
            if target.exists():
                shutil.copymode(target, part)
        for stale in (caches | siblings) - {*targets.values()}:
            stale.unlink(missing_ok=True)
        for part, target in targets.items():
            part.replace(target)


def make_write_error(name: str, reason: object = "") -> OSError:
    return OSError(
        f"{name} could not be written completely, and any old file is unchanged. Is the disk full? "
        f"{reason}".strip()
    )
