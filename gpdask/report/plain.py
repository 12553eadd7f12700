"""What the library's more technical warnings mean for the map."""

import re

from gpdask.report.subject import Finding, Level

#: A phrase of a warning, its weight, and its meaning. Other warnings need no translation.
MEANINGS = (
    ("no spatial structure", Level.PROBLEM, "Nearby readings are no more alike than distant ones."),
    ("nothing beat inverse", Level.CAUTION, "A simple average of the neighbours predicts better."),
    ("had not converged", Level.CAUTION, "The search for the best model ended early."),
    ("jitter", Level.CAUTION, "The model is too smooth to pass through every reading."),
    ("rounding may move", Level.CAUTION, "The model is so smooth that rounding shows in the map."),
    (
        "refinement stalled",
        Level.NOTE,
        "A slower way of computing was needed. The map is the same.",
    ),
    ("conjugate gradients reached", Level.CAUTION, "The map has fewer digits than were asked for."),
    ("good only to about", Level.NOTE, "The uncertainty has fewer digits than were asked for."),
    ("variances are too low", Level.CAUTION, "The uncertainty is slightly understated."),
    ("not a valid covariance", Level.PROBLEM, "The model does not suit this many coordinates."),
    ("taken as flat", Level.CAUTION, "Longitude and latitude were treated as lengths."),
    ("kriged as if flat", Level.CAUTION, "Longitude and latitude were treated as lengths."),
    ("targets lie far from", Level.PROBLEM, "The map and the readings may be in different places."),
    ("between the datums", Level.CAUTION, "The map may be shifted against the readings."),
    ("duplicate row", Level.NOTE, "Readings at the same place were averaged."),
    ("rows with missing values", Level.NOTE, "Incomplete rows were left out."),
    ("so the map is NaN there", Level.NOTE, "Part of the map is empty."),
    ("with this trend the map can be", Level.CAUTION, "The map may go below zero."),
    ("so a GIS cannot place it", Level.NOTE, "The file does not say where on Earth it lies."),
    ("no installed font", Level.NOTE, "Some letters are missing from the pictures."),
    ("of its natural size", Level.PROBLEM, "The network did not learn what it was given."),
    ("training failed", Level.PROBLEM, "The network does not obey its equation."),
    ("may be one of many", Level.PROBLEM, "The equation alone does not settle the map."),
    ("peak is poorly constrained", Level.PROBLEM, "The highest values may be far too low."),
    ("point sources miss the", Level.PROBLEM, "Point sources do not explain these readings."),
)


def explained(warning: str) -> Finding:
    """A warning, under what it means."""
    sentence = re.sub(r"^[a-z](?=[a-z]* )", lambda first: first[0].upper(), warning)
    sentence += "." * (not sentence.endswith((".", "?")))
    for phrase, level, meaning in MEANINGS:
        if phrase in warning:
            return Finding(level, meaning, sentence)
    cause, _, way_out = sentence.partition("; ")
    return Finding(Level.CAUTION, cause + "." * bool(way_out), way_out[:1].upper() + way_out[1:])
