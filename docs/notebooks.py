"""The downloads of the built manual: each lesson's notebook, and all of them as an archive."""

import zipfile

from bpst.course._lessons import write_notebooks


def write(folder):
    write_notebooks(folder, solutions=False, overwrite=True)
    with zipfile.ZipFile(folder / "lessons.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for file in sorted(folder.glob("*.ipynb")):
            archive.write(file, f"lessons/{file.name}")
