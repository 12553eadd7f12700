"""Which columns of a header a user's word means."""

import re
import unicodedata
from collections.abc import Sequence

from gpdask.frame.names import bare_name, split_unit
from gpdask.notices import brief

#: After a quantity's name, these words make another quantity.
_QUALIFIERS = re.compile(
    r"\b(err(or)?s?|std|stdev|sd|se|sigma|unc(ertainty)?|var(iance)?|flags?|qc|qa|quality|"
    r"lod|dl|limit|count|method|units?)\b|±|\+/-"
)


def name_key(name: str) -> str:
    """``name`` normalised for comparison, in its case, spacing and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).replace("\ufeff", "").split()).casefold()


def listed(names: Sequence[str]) -> str:
    """The names, for a message."""
    return brief(", ".join(brief(name) for name in names if name), 1500)


def namesakes(names: Sequence[str], name: str) -> list[str]:
    """The columns whose first word is ``name``."""
    return [
        column for column in names if re.split(r"[\s_,.]", name_key(column))[0] == name_key(name)
    ]


def positions(names: Sequence[str], name: str) -> list[int]:
    """The columns that ``name`` means: as written, in any case, or without their unit."""

    def first_word(column: str) -> str:
        word, _, rest = name_key(column).partition(" ")
        return "" if _QUALIFIERS.search(rest) and word == name_key(name) else word

    forms = (
        name_key,
        lambda column: bare_name(name_key(column)),
        first_word,
        lambda column: name_key(split_unit(column)[0]),
    )
    matches = [at for at, column in enumerate(names) if column == name]
    for form in forms if name_key(name) else ():
        matches = matches or [
            at for at, column in enumerate(names) if form(column) == name_key(name)
        ]
    return matches


def rejoined(names: Sequence[str], words: Sequence[str]) -> list[str]:
    """``words`` that were split at commas, with names such as ``X, m`` made whole again."""
    whole = {name_key(name).replace(" ", ""): name for name in names if "," in name}
    mended, start = [], 0
    while start < len(words):
        joined = {
            end: name_key(",".join(words[start:end])).replace(" ", "")
            for end in range(start + 2, len(words) + 1)
        }
        end = max((end for end, spelling in joined.items() if spelling in whole), default=start + 1)
        mended.append(whole[joined[end]] if end in joined else words[start])
        start = end
    return mended
