"""The notes and warnings of a fit of point sources."""

import numpy as np

from gpdask.notices import Notes
from gpdask.pinn.domain import Domain
from gpdask.sources import rays, tables
from gpdask.sources.fitting import SourceFit
from gpdask.sources.scatter import without_scatter
from gpdask.sources.scene import SourcePrior

#: Sources that miss the readings by more than this, in the logarithm, do not explain them.
_POOR = 0.2
#: Nor do those that leave more than this share of the readings' standard deviation.
_LEFT = 0.35
#: The peak is poorly constrained if its 95% interval reaches this many times its median.
_LOOSE = 2.0


def loose_peak(
    domain: Domain, places: np.ndarray, median: np.ndarray, upper: np.ndarray
) -> str | None:
    """A warning if the highest hundredth of a field could be far higher than shown, or None.

    ``median`` and ``upper`` are the field's median and the top of its 95% interval at ``places``.
    """
    top = np.argsort(-upper)[: max(len(upper) // 100, 1)]
    factor = np.quantile(upper, 0.995) / max(np.quantile(median, 0.995), 1e-300)
    if not factor > _LOOSE:
        return None
    worst = top[np.argsort(upper[top] / np.maximum(median[top], 1e-300))[-1]]
    place = domain.rounded(places[worst])
    return (
        f"the peak is poorly constrained: the highest values may be {min(factor, 1e6):.2g} times "
        f"those shown; measure near {place}, and go by an upper quantile until then"
    )


def explains(fit: SourceFit, u: np.ndarray, slack: float = 1.0) -> bool:
    """Whether there are sources, and they leave little of the readings' logarithms ``u``."""
    some = tables.commonest(fit.draws.states, rays.SOURCE_COUNT)[0, rays.SOURCE_COUNT] > 0
    return bool(some and fit.misfit <= slack * min(_POOR, _LEFT * u.std()))


def review(fit: SourceFit, prior: SourcePrior, domain: Domain, notes: Notes) -> None:
    """Note what was found and how surely, and warn if it is not to be trusted."""
    states = without_scatter(fit.draws, prior)
    if np.mean(states[:, rays.SOURCE_COUNT] < fit.draws.states[:, rays.SOURCE_COUNT]) > 0.5:
        notes.tell("a faint term from beyond the room is taken for scattered rays, and not listed")
    for entry, name in ((rays.SOURCE_COUNT, "source(s)"), (rays.WALL_COUNT, "unlisted wall(s)")):
        modal = tables.commonest(states, entry)
        notes.tell(
            f"found {modal[0, entry]:.0f} {name}, in {len(modal) / len(states):.0%} of the draws"
        )
    if len(prior.laws) > 1:
        share = len(tables.commonest(states, rays.POWER)) / len(states)
        notes.tell(f"chose the {tables.law_of(states)} law, in {share:.0%} of the draws")
    if (misfit := fit.misfit) > _POOR:
        notes.warn(
            f"point sources miss the readings by about {misfit:.0%}, so their number and places "
            "are doubtful; give the shields, or noise= if the readings are that rough, or let "
            "gd.reconstruct compare them with kriging"
        )
    places = domain.sample(4000, np.random.default_rng(0))
    mean, variance = (moment[:, 0] for moment in fit.log_moments(places))
    if warning := loose_peak(domain, places, np.exp(mean), np.exp(mean + 1.96 * np.sqrt(variance))):
        notes.warn(warning)
