"""Which columns of a header a user's word means."""

import re
import unicodedata
from collections.abc import Sequence

from gpdask.frame.names import bare_name, split_unit
from gpdask.notices import brief

#: After a quantity's name, these words make another quantity.
_ABOUT = re.compile(
    r"\b(err(or)?s?|std|stdev|sd|se|sigma|unc(ertainty)?|var(iance)?|flags?|qc|qa|quality|"
    r"lod|dl|limit|count|method|units?)\b|±|\+/-"
)


def key(name: str) -> str:
    """One spelling for all that look alike."""
    return " ".join(unicodedata.normalize("NFKC", name).replace("\ufeff", "").split()).casefold()


def listed(names: Sequence[str]) -> str:
    """The names, for a message."""
    return brief(", ".join(brief(name) for name in names if name), 1500)


def namesakes(names: Sequence[str], name: str) -> list[str]:
    """The columns whose first word is ``name``."""
    return [own for own in names if re.split(r"[\s_,.]", key(own))[0] == key(name)]


def positions(names: Sequence[str], name: str) -> list[int]:
    """The columns that ``name`` means: as written, in any case, or without their unit."""

    def first_word(own: str) -> str:
        word, _, rest = key(own).partition(" ")
        return "" if _ABOUT.search(rest) and word == key(name) else word

    forms = key, lambda own: bare_name(key(own)), first_word, lambda own: key(split_unit(own)[0])
    found = [at for at, own in enumerate(names) if own == name]
    for form in forms if key(name) else ():
        found = found or [at for at, own in enumerate(names) if form(own) == key(name)]
    return found


def rejoined(names: Sequence[str], words: Sequence[str]) -> list[str]:
    """``words`` that were split at commas, with names such as ``X, m`` made whole again."""
    whole = {key(own).replace(" ", ""): own for own in names if "," in own}
    found, start = [], 0
    while start < len(words):
        joined = {
            end: key(",".join(words[start:end])).replace(" ", "")
            for end in range(start + 2, len(words) + 1)
        }
        end = max((end for end, own in joined.items() if own in whole), default=start + 1)
        found.append(whole[joined[end]] if end in joined else words[start])
        start = end
    return found
