"""Plain-language meanings of the library's more technical warnings."""

import re

from gpdask.report.subject import Finding, Severity

#: A phrase of a warning, its severity, and its meaning. Other warnings need no translation.
MEANINGS = (
    (
        "no spatial structure",
        Severity.PROBLEM,
        "Nearby readings are no more alike than distant ones.",
    ),
    (
        "nothing beat inverse",
        Severity.CAUTION,
        "A simple average of the neighbours predicts better.",
    ),
    (
        "no form predicts",
        Severity.PROBLEM,
        "Neither neighbours nor other slices tell a gap's values.",
    ),
    ("narrower than the kernel", Severity.PROBLEM, "A small peak is missing from the map."),
    ("vary more than the model", Severity.PROBLEM, "In one area the uncertainty is understated."),
    ("had not converged", Severity.CAUTION, "The search for the best model ended early."),
    ("jitter", Severity.CAUTION, "The model is too smooth to pass through every reading."),
    (
        "rounding may move",
        Severity.CAUTION,
        "The model is so smooth that rounding shows in the map.",
    ),
    (
        "refinement stalled",
        Severity.NOTE,
        "A slower way of computing was needed. The map is the same.",
    ),
    (
        "conjugate gradients reached",
        Severity.CAUTION,
        "The map has fewer digits than were asked for.",
    ),
    ("good only to about", Severity.NOTE, "The uncertainty has fewer digits than were asked for."),
    ("variances are too low", Severity.CAUTION, "The uncertainty is slightly understated."),
    ("not a valid covariance", Severity.PROBLEM, "The model does not suit this many coordinates."),
    ("taken as flat", Severity.CAUTION, "Longitude and latitude were treated as lengths."),
    ("kriged as if flat", Severity.CAUTION, "Longitude and latitude were treated as lengths."),
    (
        "targets lie far from",
        Severity.PROBLEM,
        "The map and the readings may be in different places.",
    ),
    ("between the datums", Severity.CAUTION, "The map may be shifted against the readings."),
    ("duplicate row", Severity.NOTE, "Readings at the same place were averaged."),
    ("rows with missing values", Severity.NOTE, "Incomplete rows were left out."),
    ("so the map is NaN there", Severity.NOTE, "Part of the map is empty."),
    ("with this trend the map can be", Severity.CAUTION, "The map may go below zero."),
    ("so a GIS cannot place it", Severity.NOTE, "The file does not say where on Earth it lies."),
    ("no installed font", Severity.NOTE, "Some letters are missing from the pictures."),
    ("of its natural size", Severity.PROBLEM, "The network did not learn what it was given."),
    ("training failed", Severity.PROBLEM, "The network does not obey its equation."),
    ("may be one of many", Severity.PROBLEM, "The equation alone does not settle the map."),
    ("peak is poorly constrained", Severity.PROBLEM, "The highest values may be far too low."),
    ("point sources miss the", Severity.PROBLEM, "Point sources do not explain these readings."),
)


def explained(warning: str) -> Finding:
    """Turn a warning into a finding, with its plain meaning as the headline."""
    sentence = re.sub(r"^[a-z](?=[a-z]* )", lambda first: first[0].upper(), warning)
    sentence += "." * (not sentence.endswith((".", "?")))
    for phrase, severity, meaning in MEANINGS:
        if phrase in warning:
            return Finding(severity, meaning, sentence)
    cause, _, way_out = sentence.partition("; ")
    return Finding(Severity.CAUTION, cause + "." * bool(way_out), way_out[:1].upper() + way_out[1:])
