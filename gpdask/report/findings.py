"""The checks behind the verdict. docs/report.md gives their limits and the reasons for them."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from gpdask.report.subject import Check, Finding, Level, Subject
from gpdask.selection.scores import LEVEL, ranks, scores
from gpdask.spatial.ordering import build_tree
from gpdask.spatial.partition import spread_rows

#: With fewer hidden readings, every check is rough.
_FEW = 30
#: A departure counts only if chance would give it less often than this.
_CHANCE = 0.01
#: The misses as a share of those of guessing the average, from which a map is weak, and useless.
_WEAK, _USELESS = 0.8, 0.95
#: The coverage of 95% intervals below which they are too narrow, and far too narrow.
_NARROW, _FAR_TOO_NARROW = 0.9, 0.75
#: The share of a map that may lie beyond the reach of the checks.
_BEYOND = 0.1


def _grade(ratio: float, detail: str) -> Finding:
    """``ratio`` is the error over that of a guess which ignores the place."""
    if not ratio < _USELESS:
        detail += " The readings may be too far apart or too noisy, or disagree with each other."
        return Finding(Level.PROBLEM, "The map is hardly better than the plain average.", detail)
    if ratio > _WEAK:
        return Finding(Level.CAUTION, "The map explains only a little of the variation.", detail)
    return Finding(Level.PASSED, "The map predicts readings that it has not seen.", detail)


def _skill(subject: Subject, table: pd.DataFrame, blind: bool) -> Finding:
    missed = float((table["observed"] - table["prediction"]).abs().mean())
    guessed = float(
        pd.DataFrame(subject.values).pipe(lambda v: (v - v.mean()).abs()).stack().mean()
    )
    told = (
        f"missed by {subject.amount(missed)} on average. Always guessing the average would miss "
        f"by {subject.amount(guessed)}."
    )
    if not guessed:
        return Finding(Level.CAUTION, "All the readings are the same, so there is nothing to map.")
    if blind:
        return _grade(missed / guessed, f"Hidden readings were {told}")
    if (found := _grade(missed / guessed, f"Its own readings are {told}")).level > Level.PASSED:
        return found
    return found._replace(headline="The map follows its own readings.")


def _intervals(table: pd.DataFrame) -> Finding:
    count, share = len(table), float(scores(table)["coverage"])
    told = f"{share:.0%} of the hidden readings lay inside their 95% interval."
    if share < _NARROW and special.bdtr(round(share * count), count, LEVEL) < _CHANCE:
        level = Level.PROBLEM if share < _FAR_TOO_NARROW else Level.CAUTION
        advice = "The true errors are larger than the standard deviation says."
        return Finding(level, "The map is too sure of itself.", f"{told} {advice}")
    if count * (1 - share) < 0.2 * count * (1 - LEVEL) and LEVEL**count < _CHANCE:
        advice = "The true errors are smaller than the standard deviation says."
        return Finding(
            Level.NOTE, "The stated uncertainty is on the safe side.", f"{told} {advice}"
        )
    return Finding(Level.PASSED, "The stated uncertainty fits the misses.", told)


def _bias(subject: Subject, table: pd.DataFrame) -> Iterator[Finding]:
    misses = table["observed"] - table["prediction"]
    if abs(misses.mean()) > max(3 * misses.sem(), misses.abs().mean() / 4):
        way = "low" if misses.mean() > 0 else "high"
        told = f"On average it was {subject.amount(abs(misses.mean()))} too {way}."
        yield Finding(Level.CAUTION, f"The map tends to be too {way}.", told)


def _peaks(subject: Subject, table: pd.DataFrame) -> Iterator[Finding]:
    top, usual = table.nlargest(max(len(table) // 100, 3), "observed"), table["observed"].median()
    seen, given = top["observed"].mean(), top["prediction"].mean()
    if given - usual < (seen - usual) / 2:
        yield Finding(
            Level.CAUTION,
            "A peak between the readings could be missed.",
            f"The {len(top)} highest readings average {subject.amount(seen)}, but while hidden "
            f"they were put at {subject.amount(given)}. Do not take the map for an upper limit.",
        )


def surprises(table: pd.DataFrame) -> np.ndarray:
    """The positions of the rows that chance hardly explains, with the largest misses first."""
    chances = 1 - abs(2 * np.asarray(ranks(table)) - 1)
    rows = np.flatnonzero(chances < _CHANCE / len(table))
    return rows[np.argsort(-(table["observed"] - table["prediction"]).abs().to_numpy()[rows])]


def _probabilities(table: pd.DataFrame) -> Iterator[Finding]:
    skill = float(scores(table)["skill"])
    told = (
        f"For hidden readings, their squared error was {abs(skill):.0%} "
        f"{'lower' if skill > 0 else 'higher'} than that of one fixed probability everywhere."
    )
    yield _grade(np.sqrt(1 - skill), told)
    chances, observed = table["probability"], table["observed"]
    sure = (chances - 0.5).abs() >= 0.4
    if count := int(sure.sum()):
        wrong = int(((chances > 0.5) != (observed > 0.5))[sure].sum())
        expected = float(np.minimum(chances, 1 - chances)[sure].mean())
        told = (
            f"Where the map was at least 90% sure, it was wrong {wrong / count:.1%} of the time, "
            f"and should have been {expected:.1%} of the time."
        )
        if wrong > 0.1 * count and special.bdtrc(wrong - 1, count, 0.1) < _CHANCE:
            yield Finding(Level.CAUTION, "The map is too sure of itself.", told)
        else:
            yield Finding(Level.PASSED, "Its firm statements hold.", told)


def _gaps(places: np.ndarray, check: Check) -> np.ndarray:
    """For some hidden readings, the distance to the nearest one that the model could see."""
    used, first = np.unique(check.places, return_index=True)
    if "fold" not in check.table:
        distinct = np.unique(places[used], axis=0)
        return np.asarray(build_tree(distinct).query(distinct[spread_rows(len(distinct))], [2])[0])
    folds, places = pd.factorize(check.table["fold"].to_numpy()[first])[0], places[used]
    return np.concatenate(
        [
            build_tree(places[folds != fold]).query(held[spread_rows(len(held))])[0]
            for fold in spread_rows(folds.max() + 1, 50)
            for held in [places[folds == fold]]
        ]
    )


def _reach(subject: Subject, check: Check, cells: np.ndarray) -> Finding:
    assert subject.space is not None
    places = subject.space(subject.points)
    tested = np.quantile(_gaps(places, check), 0.99, method="higher")
    share = float(np.mean(build_tree(places).query(subject.space(cells))[0] > tested))
    told = f"{share:.0%} of it lies farther from any reading than the hidden readings did."
    if share <= _BEYOND:
        return Finding(Level.PASSED, "The readings cover the map.", told)
    return Finding(
        Level.CAUTION,
        "Part of the map is far from the readings.",
        f"{told} The checks say nothing of that part. Trust it less, or cut it off with a mask.",
    )


def _of_values(subject: Subject, table: pd.DataFrame, blind: bool) -> Iterator[Finding]:
    if not subject.indirect:
        yield (skill := _skill(subject, table, blind))
        if skill.level == Level.PASSED and blind and len(table) >= _FEW:
            yield from _peaks(subject, table)
    yield from _bias(subject, table)
    if "variance" not in table and blind:
        yield Finding(
            Level.NOTE, "The stated uncertainty was not checked apart from its calibration."
        )
    if "variance" in table:
        yield _intervals(table)
        if count := len(surprises(table)):
            yield Finding(
                Level.NOTE,
                f"{count:,} of the readings disagree{'s' * (count == 1)} sharply with the rest.",
                "Such a reading is a mistake, or a feature too small for the map. See the list "
                "under Validation.",
            )


def examine(subject: Subject, cells: np.ndarray | None) -> Iterator[Finding]:
    """What the validation shows. ``cells`` are some of the map's, as points of the model."""
    yield from subject.findings
    if isinstance(check := subject.check, str):
        yield Finding(Level.CAUTION, "The map could not be checked against readings.", check)
        return
    if not check.blind:
        yield Finding(Level.CAUTION, "No reading was hidden to test the map.", check.how)
    elif (count := len(np.unique(check.places))) < _FEW:
        yield Finding(Level.CAUTION, f"With only {count} places, these checks are rough.")
    if "probability" in check.table:
        yield from _probabilities(check.table)
    else:
        yield from _of_values(subject, check.table, check.blind)
    if check.blind and subject.space is not None and cells is not None and len(cells):
        yield _reach(subject, check, cells)
