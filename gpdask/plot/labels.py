"""Labels for figures: users' text, escaped and set in a font that has its letters."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec

import xarray as xr
from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text

from gpdask.notices import warn

_P = ParamSpec("_P")


def literal(text: Any) -> str:
    """Escape dollar signs, between which Matplotlib would read ``text`` as TeX."""
    return str(text).replace("$", r"\$")


def label(array: xr.DataArray) -> str:
    """The name of a quantity, with its unit."""
    name = array.attrs.get("long_name", array.name)
    return literal(f"{name} ({array.attrs['units']})" if "units" in array.attrs else name)


def _lacking(letters: str, font: str) -> str:
    try:
        typeface = font_manager.get_font(font)
    except (OSError, RuntimeError):  # Matplotlib's list may hold fonts that are gone
        return letters
    return "".join(letter for letter in letters if not typeface.get_char_index(ord(letter)))


@functools.lru_cache(maxsize=64)
def _fallbacks(letters: str) -> tuple[list[str], str]:
    """Installed families that have some of the letters, and the letters that none has."""
    families: list[str] = []
    for font in font_manager.fontManager.ttflist:
        # The last resort has a box for every letter.
        usable = letters and font.style == "normal" and not font.name.startswith("Last Resort")
        if usable and (rest := _lacking(letters, font.fname)) != letters:
            families, letters = [*families, font.name], rest
    return families, letters


def legible(draw: Callable[_P, Figure]) -> Callable[_P, Figure]:
    """Decorate ``draw`` so that each text gets a font with its letters, or else warn once."""

    @functools.wraps(draw)
    def drawn(*arguments: _P.args, **keywords: _P.kwargs) -> Figure:
        figure, boxed = draw(*arguments, **keywords), set()
        for text in figure.findobj(
            lambda artist: isinstance(artist, Text) and not artist.get_text().isascii()
        ):
            font = font_manager.findfont(text.get_fontproperties())
            families, rest = _fallbacks(_lacking(text.get_text().replace("\n", ""), font))
            text.set_fontfamily([*text.get_fontfamily(), *families])
            text.set_text(text.get_text().translate(dict.fromkeys(map(ord, rest), "□")))
            boxed |= set(rest)
        if boxed:
            warn(
                "no installed font has some letters of the labels, so the pictures show boxes; "
                "install one that does, such as Noto Sans CJK, and delete Matplotlib's font cache"
            )
        return figure

    return drawn
