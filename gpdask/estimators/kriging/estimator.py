"""The `Kriging` estimator: `KrigingModel` as a regressor of scikit-learn."""

from typing import ClassVar

from sklearn.base import BaseEstimator, RegressorMixin

from gpdask.estimators.kriging.model import KrigingModel
from gpdask.estimators.scikit_learn import ScikitLearnMixin


class Kriging(KrigingModel, ScikitLearnMixin, RegressorMixin, BaseEstimator):
    """Kriging, or Gaussian-process regression, tiled over Dask's threads or a cluster.

    With the observations' covariance ``K`` (noise included), their covariance ``k`` with a
    target, and the trend's terms ``F`` at the observations and ``f`` at the target::

        β        = (FᵀK⁻¹F)⁻¹ FᵀK⁻¹y
        mean     = fᵀβ + kᵀK⁻¹(y - Fβ)
        variance = k(x, x) - kᵀK⁻¹k + uᵀ(FᵀK⁻¹F)⁻¹u,    u = f - FᵀK⁻¹k

    The variance takes the kernel as known, and intervals take the field as Gaussian. With no
    kernel, one is chosen together with a transform by holding out whole lines, holes or stations,
    and the variance is scaled to the errors there, by field and by place. Across coasts
    or faults, give ``barriers``.

    Parameters
    ----------
    kernel : Kernel or str, optional
        Kept as it is unless ``optimize`` is set. By default one is chosen and fitted.
    trend : {"constant", "linear", "quadratic"}, float or regressor
        The form of the unknown mean, or the known mean (simple kriging). A regressor, such as
        scikit-learn's, learns it from the covariates; its residuals are taken out of fold. With no
        kernel given, ``"constant"`` may gain a curve in the covariates.
    noise : float, (n,) array_like or "fit"
        The variance of the measurement error, which is filtered out.
    optimize : {"variogram", "likelihood", "reml"}, optional
        Refit the kernel's parameters. The likelihood of a large survey is estimated, and
        ``notes_`` says how.
    transform : {"none", "log", "normal_score"}, optional
        Krige transformed values and transform back. ``kernel``, ``noise`` and a known mean then
        describe the transformed values. By default one may be chosen, but only if no kernel,
        noise, mean, polynomial or ``optimize`` is given; everything then stays in the units of
        the values.
    geographic : bool, optional
        Take distances on the sphere, with lengths in km. By default that is so for a reference
        system in degrees. Columns called longitude and latitude are enough if no kernel is given.
    crs : str, int or pyproj.CRS, optional
        The reference system of ``X``, such as ``"EPSG:28992"``, unless ``X`` states its own.
        Targets, masks and rasters that state another are converted.
    method : {"auto", "exact", "local"}
        All observations, or each target's nearest. The exact method takes the cheapest of a dense
        factor, a sparse one and conjugate gradients. ``"auto"`` weighs the cost of each
        prediction, and is exact when that is quick or worth its time. Otherwise it first merges
        dense, noisy readings into cell means (superobservations), and states the loss.
    neighbors : int, optional
        How many observations the local method uses; 32 by default. Giving it selects that method.
    max_distance : float or one per axis, optional
        Use only the observations within this plain distance, inclusive: all of them, or the
        nearest ``neighbors``. Time does not count, and on the sphere it is in km. Several are the
        radii of an ellipsoid, which turns with a given kernel and says who is nearest.
    min_neighbors : int, optional
        Give NaN where fewer than this are within ``max_distance``; 1 by default.
    sectors : int, optional
        Share the ``neighbors`` evenly among so many directions. In a volume, 8 are the octants.
    max_per_group : int, optional
        The most ``neighbors`` from one of the ``groups`` of `fit`, such as a drillhole.
    tolerance : float
        The error that the exact method may have against the dense result, as a share of the
        field's standard deviation (mean) or variance (variance). 0 is plain dense.
    variance_tolerance : float, optional
        The error that each variance of the exact method may have, as a share of that variance,
        where this is more than ``tolerance`` allows. It is 0.02 unless you give ``method``,
        ``neighbors`` or another ``tolerance``, and otherwise 0. Only conjugate gradients use the
        room, for a much quicker map.
    device : {"auto", "cpu", "cuda"}
        ``"auto"`` is ``"cuda"`` when every worker has CuPy and a GPU.
    tile_size : int, optional
        The side of a tile. By default it follows from the threads and memory at hand.
    duplicates : {"auto", "mean", "error"}
        What to do with noise-free observations at one place. ``"auto"`` takes their scatter for
        noise when the kernel is chosen automatically and a quarter of the readings are repeated,
        and otherwise averages them.
    precision : {"double", "mixed"}
        ``"mixed"`` keeps the factor in float32 and refines the weights in float64. That halves
        the memory and leaves the mean as it is, but the variance has float32's accuracy.
    bounds : dict, optional
        ``(low, high)`` for parameters being refitted. A name is a term (``"nugget"``), a field
        (``"length"``), both (``"matern.length"``) or ``"noise"``. A second term of one family is
        ``"matern2"``, and one of several lengths is ``"length[0]"``.
    fixed : list of str, optional
        Parameters, named likewise, that a refit leaves alone.
    restarts : int
        Further optimisations of the likelihood, from random but reproducible starts.
    barriers : polygons, lines or raster, optional
        What the field cannot pass through, such as land, in any reference system: shapely, GeoJSON,
        GeoPandas, or a DataArray that is True where the way is blocked. Inside them results are
        NaN. The field then solves ``(1 - ∇·H∇) x = white noise`` on a mesh, so a given kernel must
        be one or two `Matern` terms with ``nu = 2 - dimensions / 2``, and any `Nugget`.
    azimuth : float or DataArray, optional
        The direction of the kernel's first length at each place, in degrees clockwise from north.
        It is NaN where there is none. This too uses a mesh.
    mesh : float or one per axis, optional
        The spacing of the mesh, in the kernel's units. By default it follows from the kernel and
        the readings. Given alone, it selects the mesh with no barriers.
    likelihood : {"gaussian", "poisson", "binomial"}
        For counts, whose rate is ``exp(z)``, or successes, whose chance is ``1 / (1 + exp(-z))``.
        Results are of that rate or chance. ``kernel``, ``noise`` and a known mean describe ``z``.
    period : float, optional
        The values are directions, with this full turn: 360 for wind, or 180 for a strike.
        ``kernel`` and ``noise`` describe the components of a unit vector.

    Attributes
    ----------
    kernel_ : Kernel
        The kernel in use. After an automatic fit its variance is the mean over fields and places.
    noise_ : float or ndarray
        The noise variance in use. ``include_noise=True`` adds it to the results.
    coefficients_ : DataFrame
        The ``estimate`` and ``std`` of each term of the trend, per unit of the coordinates and the
        covariates as they were given. With a given transform, or a chosen one and covariates,
        they are of the transformed values.
    method_ : str
        ``"exact"``, ``"local"`` or ``"superobservations"``: the method of the latest prediction, or
        else of the fit. On a mesh it is ``"spde"``.
    jitter_ : float
        What had to be added to the diagonal of ``K``; usually 0.
    notes_ : list of str
        What the fit chose or changed by itself.

    Examples
    --------
    >>> from gpdask import kernels
    >>> model = Kriging(kernels.Exponential(1, 10)).fit([[0, 0], [10, 0]], [1.0, 3.0])
    >>> model.predict([[5, 0]]).round(6)
    array([2.])
    """

    __metadata_request__fit: ClassVar = dict.fromkeys(("below", "above", "exposure"), True)
