"""Redraw the gallery, by running the code on each of its pages."""

import re
from contextlib import chdir

from common import ROOT

GALLERY = ROOT / "docs" / "gallery"


def draw():
    with chdir(GALLERY):
        for page in sorted(GALLERY.glob("*.md")):
            for code in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S):
                exec(code, {})
