"""Runs the code in the manual. As a script, it draws the pages' pictures anew."""

import contextlib
import re
import shlex
import sys
import tempfile
from pathlib import Path

import matplotlib
from matplotlib import pyplot
from PIL import Image

from gpdask.cli import build_parser, main

DOCS = Path(__file__).parent


def blocks(page, language):
    """The code of each block in that language."""
    return re.findall(rf"(?ms)^```(?:{language})\n(.*?)^```", page.read_text("utf-8"))


def pictures(page):
    """The names of those that the page shows as drawn by its own code."""
    return re.findall(r"\]\(pictures/([\w-]+\.png)\)", page.read_text("utf-8"))


def run(page):
    """Run its code in the current folder, and return the names that it defined.

    A command runs if the page has made its input or it needs none, and is otherwise only parsed.
    """
    names = {}
    for language, code in zip(
        re.findall(r"(?m)^```(python|sh)$", page.read_text("utf-8")), blocks(page, "python|sh")
    ):
        if language == "python":
            exec(code, names)
        for line in re.findall(r"(?m)^gpdask .*", code.replace("\\\n", "")):
            options = build_parser().parse_args(arguments := shlex.split(line, comments=True)[1:])
            if options.command == "plan" or Path(getattr(options, "file", "-")).exists():
                assert main(arguments) == 0, line
    pyplot.close("all")
    return names


if __name__ == "__main__":
    matplotlib.use("agg")
    for page in [DOCS / f"{name}.md" for name in sys.argv[1:]] or sorted(DOCS.glob("*.md")):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            run(page)
            for name in pictures(page):  # 256 colours take a third of the room
                picture = (
                    Image.open(name).convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE)
                )
                picture.save(DOCS / "pictures" / name, optimize=True)
