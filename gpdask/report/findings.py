"""The checks behind a report's summary. docs/report.md gives their limits and the reasons."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from gpdask.report.subject import Finding, Severity, Subject, ValidationTable
from gpdask.selection.scores import LEVEL, misses, ranks, scores
from gpdask.spatial.neighbours import build_tree
from gpdask.spatial.partition import spread_rows

#: With fewer held-out readings, every check is rough.
_FEW = 30
#: The significance level: a departure counts only if chance gives it less often than this.
_SIGNIFICANCE = 0.01
#: The ratios of a map's error to that of the readings' mean at which it is weak, and useless.
_WEAK, _USELESS = 0.8, 0.95
#: The coverage of 95% intervals below which they are too narrow, and far too narrow.
_NARROW, _FAR_TOO_NARROW = 0.9, 0.75
#: The share of a map that may lie farther from the readings than the held-out ones did.
_BEYOND = 0.1


def _grade(ratio: float, detail: str) -> Finding:
    """Grade a map by ``ratio``: its error over that of a constant prediction."""
    if not ratio < _USELESS:
        detail += " The readings may be too far apart or too noisy, or disagree with each other."
        return Finding(Severity.PROBLEM, "The map is hardly better than the plain average.", detail)
    if ratio > _WEAK:
        return Finding(Severity.CAUTION, "The map explains only a little of the variation.", detail)
    return Finding(Severity.PASSED, "The map predicts readings that it has not seen.", detail)


def _skill(subject: Subject, table: pd.DataFrame, blind: bool) -> Finding:
    mae = float(misses(table).abs().mean())
    baseline_mae = float(
        pd.DataFrame(subject.values).pipe(lambda v: (v - v.mean()).abs()).stack().mean()
    )
    detail = (
        f"missed by {subject.amount(mae)} on average. Always guessing the average would miss "
        f"by {subject.amount(baseline_mae)}."
    )
    if not baseline_mae:
        return Finding(
            Severity.CAUTION, "All the readings are the same, so there is nothing to map."
        )
    if blind:
        return _grade(mae / baseline_mae, f"Hidden readings were {detail}")
    finding = _grade(mae / baseline_mae, f"Its own readings are {detail}")
    if finding.severity > Severity.PASSED:
        return finding
    return finding._replace(headline="The map follows its own readings.")


def _intervals(table: pd.DataFrame) -> Finding:
    count, share = len(table), float(scores(table)["coverage"])
    detail = f"{share:.0%} of the hidden readings lay inside their 95% interval."
    if share < _NARROW and special.bdtr(round(share * count), count, LEVEL) < _SIGNIFICANCE:
        severity = Severity.PROBLEM if share < _FAR_TOO_NARROW else Severity.CAUTION
        advice = "The true errors are larger than the standard deviation says."
        return Finding(severity, "The map is too sure of itself.", f"{detail} {advice}")
    if count * (1 - share) < 0.2 * count * (1 - LEVEL) and LEVEL**count < _SIGNIFICANCE:
        advice = "The true errors are smaller than the standard deviation says."
        return Finding(
            Severity.NOTE, "The stated uncertainty is on the safe side.", f"{detail} {advice}"
        )
    return Finding(Severity.PASSED, "The stated uncertainty fits the misses.", detail)


def _bias(subject: Subject, table: pd.DataFrame) -> Iterator[Finding]:
    errors = table["observed"] - table["prediction"]
    if abs(errors.mean()) > max(3 * errors.sem(), errors.abs().mean() / 4):
        direction = "low" if errors.mean() > 0 else "high"
        detail = f"On average it was {subject.amount(abs(errors.mean()))} too {direction}."
        yield Finding(Severity.CAUTION, f"The map tends to be too {direction}.", detail)


def _peaks(subject: Subject, table: pd.DataFrame) -> Iterator[Finding]:
    top, median = table.nlargest(max(len(table) // 100, 3), "observed"), table["observed"].median()
    observed, mapped = top["observed"].mean(), top["prediction"].mean()
    if mapped - median < (observed - median) / 2:
        yield Finding(
            Severity.CAUTION,
            "A peak between the readings could be missed.",
            f"The {len(top)} highest readings average {subject.amount(observed)}, but while hidden "
            f"they were put at {subject.amount(mapped)}. Do not take the map for an upper limit.",
        )


def outlier_rows(table: pd.DataFrame) -> np.ndarray:
    """The positions of rows outside their Bonferroni-corrected interval, largest error first."""
    p_values = 1 - abs(2 * np.asarray(ranks(table)) - 1)
    rows = np.flatnonzero(p_values < _SIGNIFICANCE / len(table))
    return rows[np.argsort(-misses(table).abs().to_numpy()[rows])]


def _probabilities(table: pd.DataFrame) -> Iterator[Finding]:
    skill = float(scores(table)["skill"])
    detail = (
        f"For hidden readings, their squared error was {abs(skill):.0%} "
        f"{'lower' if skill > 0 else 'higher'} than that of one fixed probability everywhere."
    )
    yield _grade(np.sqrt(1 - skill), detail)
    probabilities, observed = table["probability"], table["observed"]
    sure = (probabilities - 0.5).abs() >= 0.4
    if count := int(sure.sum()):
        wrong = int(((probabilities > 0.5) != (observed > 0.5))[sure].sum())
        expected = float(np.minimum(probabilities, 1 - probabilities)[sure].mean())
        detail = (
            f"Where the map was at least 90% sure, it was wrong {wrong / count:.1%} of the time, "
            f"and should have been {expected:.1%} of the time."
        )
        if wrong > 0.1 * count and special.bdtrc(wrong - 1, count, 0.1) < _SIGNIFICANCE:
            yield Finding(Severity.CAUTION, "The map is too sure of itself.", detail)
        else:
            yield Finding(Severity.PASSED, "Its firm statements hold.", detail)


def _gaps(places: np.ndarray, check: ValidationTable) -> np.ndarray:
    """For a sample of held-out readings, the distance to the nearest training reading."""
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


def _extrapolation(subject: Subject, check: ValidationTable, cells: np.ndarray) -> Finding:
    """Check how much of the map is farther from the readings than validation has tested."""
    assert subject.space is not None
    places = subject.space(subject.points)
    tested = np.quantile(_gaps(places, check), 0.99, method="higher")
    share = float(np.mean(build_tree(places).query(subject.space(cells))[0] > tested))
    detail = f"{share:.0%} of it lies farther from any reading than the hidden readings did."
    if share <= _BEYOND:
        return Finding(Severity.PASSED, "The readings cover the map.", detail)
    return Finding(
        Severity.CAUTION,
        "Part of the map is far from the readings.",
        f"{detail} The checks say nothing of that part. Trust it less, or cut it off with a mask.",
    )


def _of_values(subject: Subject, table: pd.DataFrame, blind: bool) -> Iterator[Finding]:
    if not subject.indirect:
        yield (skill := _skill(subject, table, blind))
        if skill.severity == Severity.PASSED and blind and len(table) >= _FEW:
            yield from _peaks(subject, table)
    if "censored" not in table:  # the readings that pass a limit are the high ones by chance too
        yield from _bias(subject, table)
    if "variance" not in table and blind:
        yield Finding(
            Severity.NOTE, "The stated uncertainty was not checked apart from its calibration."
        )
    if "variance" in table:
        yield _intervals(table)
        if count := len(outlier_rows(table)):
            yield Finding(
                Severity.NOTE,
                f"{count:,} of the readings disagree{'s' * (count == 1)} sharply with the rest.",
                "Such a reading is a mistake, or a feature too small for the map. See the list "
                "under Validation.",
            )


def examine(subject: Subject, cells: np.ndarray | None) -> Iterator[Finding]:
    """Yield the findings of the validation. ``cells`` samples the map, in model coordinates."""
    yield from subject.findings
    if isinstance(check := subject.check, str):
        yield Finding(Severity.CAUTION, "The map could not be checked against readings.", check)
        return
    if not check.blind:
        yield Finding(Severity.CAUTION, "No reading was hidden to test the map.", check.how)
    elif (count := len(np.unique(check.places))) < _FEW:
        yield Finding(Severity.CAUTION, f"With only {count} places, these checks are rough.")
    if "probability" in check.table:
        yield from _probabilities(check.table)
    else:
        yield from _of_values(subject, check.table, check.blind)
    if check.blind and subject.space is not None and cells is not None and len(cells):
        yield _extrapolation(subject, check, cells)
