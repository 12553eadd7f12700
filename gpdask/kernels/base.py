"""What every kernel can do, and the sums and products of kernels."""

import copy
import dataclasses
import math
import numbers
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, ClassVar, NamedTuple

import numpy as np

from gpdask.backend import Array
from gpdask.kernels.geometry import Pairs

#: The step in the logarithm of a parameter, for derivatives that a user's kernel does not give.
STEP = 1e-5
#: The classes that users have defined in this process. Of one name, the latest counts.
WRITTEN: dict[str, type["Leaf"]] = {}


def _is_ours(family: type) -> bool:
    return family.__module__.startswith("gpdask.")


def is_written(leaf: "Leaf") -> bool:
    """Whether a user wrote its class."""
    return not _is_ours(type(leaf))


def as_points(points: Any) -> np.ndarray:
    """An (n, d) float array; a flat one is n points on a line."""
    array = np.asarray(points, dtype=float)
    if array.ndim > 2:
        raise ValueError(f"points must have shape (n, d), not {array.shape}")
    return array if array.ndim == 2 else array.reshape(-1, 1)


def positive(owner: object, name: str, value: Any, zero: bool = False) -> float:
    """``value`` as a float, or an error that names the kernel and the parameter."""
    number = float(value) if isinstance(value, numbers.Real | np.ndarray) else math.nan
    if not math.isfinite(number) or number < 0 or (number == 0 and not zero):
        sign = "zero or positive" if zero else "positive"
        raise ValueError(f"{type(owner).__name__}: {name} must be {sign} and finite, not {value!r}")
    return number


class Linearised(NamedTuple):
    """A kernel's values on some pairs, and its derivatives there, which are computed on demand."""

    #: They may be shared, so they must not be overwritten.
    values: Array
    #: Takes a weight for each pair, or one for all, and gives ``weight * ∂k/∂θ`` for each
    #: parameter in turn: by its logarithm, or by the parameter itself if it has a sign.
    derivatives: Callable[[Array], Iterable[Array]]


class Kernel(ABC):
    """A covariance function ``k(x, x′)``.

    Kernels combine with ``+`` and ``*``, and scale by a positive number. Calling one gives a
    matrix. To write your own, subclass `Stationary` or `Pairwise`.
    """

    # Makes `np.float64(2) * kernel` reach __rmul__.
    __array_ufunc__ = None

    def __call__(self, X: Any, Y: Any = None) -> np.ndarray:
        """The matrix ``k(X[i], Y[j])`` as a NumPy array. ``Y`` defaults to ``X``."""
        rows = as_points(X)
        columns = rows if Y is None else as_points(Y)
        if rows.shape[1] != columns.shape[1]:
            raise ValueError(f"X has {rows.shape[1]} coordinates but Y has {columns.shape[1]}")
        self.check(rows.shape[1])
        if not (len(rows) and len(columns)):
            return np.empty((len(rows), len(columns)))
        return np.asarray(self._evaluate(Pairs.outer(rows, columns)))

    def semivariance(self, lags: Any) -> np.ndarray:
        """The variogram ``γ(h) = k(0) - k(h)``.

        Parameters
        ----------
        lags : (n,) or (n, d) array_like
            Distances, or separation vectors for a kernel that depends on direction.
        """
        vectors = as_points(lags)
        origin = np.zeros((1, vectors.shape[1]))
        return np.asarray(self(origin)[0, 0] - self(origin, vectors)[0])

    def __add__(self, other: "Kernel") -> "Kernel":
        if not isinstance(other, Kernel):
            return NotImplemented
        return Sum((*Sum._split(self), *Sum._split(other)))

    def __radd__(self, other: int) -> "Kernel":
        return self if other == 0 else NotImplemented  # where the built-in sum() starts

    def __mul__(self, other: "Kernel | float") -> "Kernel":
        if isinstance(other, Kernel):
            return Product((*Product._split(self), *Product._split(other)))
        if not isinstance(other, numbers.Real):
            return NotImplemented
        return self._scaled(positive(self, "a scale factor", other))

    __rmul__ = __mul__

    @abstractmethod
    def _evaluate(self, pairs: Pairs) -> Array:
        """The covariance of each pair, as a new array."""

    def _linearise(self, pairs: Pairs) -> Linearised:
        """The values with their derivatives. `derivatives.linearise` serves sums and products."""
        raise NotImplementedError

    @abstractmethod
    def leaves(self) -> Iterator["Leaf"]:
        """The elementary kernels in this sum or product, left to right."""

    @abstractmethod
    def map(self, change: Callable[["Leaf"], "Leaf"]) -> "Kernel":
        """The same sum or product with each elementary kernel replaced by ``change`` of it."""

    @abstractmethod
    def _scaled(self, factor: float) -> "Kernel":
        """``factor`` times this kernel."""

    def check(self, dimensions: int, geographic: bool = False) -> None:
        """Raise ``ValueError`` if the kernel does not fit points of so many coordinates."""
        for leaf in self.leaves():
            leaf.check(dimensions, geographic)

    @property
    def unbounded(self) -> bool:
        """Whether it has a term with no sill, which is minus a variogram and no covariance."""
        return any(leaf.unbounded for leaf in self.leaves())


@dataclass(frozen=True, repr=False)
class Leaf(Kernel):
    """An elementary kernel, which reads the columns in ``axes`` or else all of them."""

    variance: float = 1.0
    axes: tuple[int, ...] | None = field(default=None, kw_only=True)

    unbounded: ClassVar[bool] = False
    #: Whether the variance is the same at every point.
    level: ClassVar[bool] = True
    #: Whether the covariance depends on the separation alone.
    stationary: ClassVar[bool] = True
    #: The fields that a fit may change.
    fitted: ClassVar[tuple[str, ...]] = ("variance",)
    #: Those among them that may be negative, and so are not fitted by their logarithm.
    _signed: ClassVar[tuple[str, ...]] = ()
    _in_km: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        if not _is_ours(cls):
            WRITTEN[cls.__name__] = cls
            if "__repr__" not in vars(cls):  # or else @dataclass writes one that cannot be parsed
                cls.__repr__ = Leaf.__repr__  # type: ignore[method-assign,assignment]

    def __post_init__(self) -> None:
        self._set("variance", positive(self, "variance", self.variance, zero=True))
        if self.axes is not None:
            axes = np.atleast_1d(self.axes)
            if axes.dtype.kind not in "iu" or axes.min() < 0 or len(set(axes)) < len(axes):
                raise ValueError(
                    f"{type(self).__name__}: axes must be distinct column numbers, counted "
                    f"from 0, not {self.axes!r}"
                )
            self._set("axes", tuple(axes.tolist()))

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        return self._format(repr)

    def __str__(self) -> str:
        return self._format(lambda value: f"{value:.4g}")

    def _format(self, number: Callable[[float], str]) -> str:
        def show(value: Any) -> str:
            if isinstance(value, tuple):
                return f"({', '.join(map(show, value))}{',' * (len(value) == 1)})"
            if isinstance(value, float):
                return number(value).removesuffix(".0")
            return repr(value) if isinstance(value, str) else str(getattr(value, "__name__", value))

        words: list[str] = []
        for item in sorted(dataclasses.fields(self), key=lambda item: bool(item.kw_only)):
            value = getattr(self, item.name)
            if (len(words), item.name) in ((0, "variance"), (1, "length")):
                words.append(show(value))
            elif not item.kw_only or value != item.default:
                words.append(f"{item.name}={show(value)}")
        return f"{type(self).__name__}({', '.join(words)})"

    def leaves(self) -> Iterator["Leaf"]:
        yield self

    def map(self, change: Callable[["Leaf"], "Leaf"]) -> Kernel:
        return change(self)

    def _scaled(self, factor: float) -> Kernel:
        scaled = dataclasses.replace(self, variance=self.variance * factor)
        return scaled._marked_km() if self._in_km else scaled

    def _marked_km(self) -> "Leaf":
        """A copy that knows that its lengths are km on the sphere. It equals the original."""
        if is_written(self):  # a user's kernel has nothing but its fields
            return self
        (marked := copy.copy(self))._set("_in_km", True)
        return marked

    def check(self, dimensions: int, geographic: bool = False) -> None:
        if is_written(self):
            self._check_parameters()
        if self.axes is None:
            return
        if max(self.axes) >= dimensions:
            raise ValueError(
                f"{self} reads column {max(self.axes)}, but the points have {dimensions} "
                "coordinates, counted from 0"
            )
        if geographic and {0, 1} & set(self.axes) and self.axes[:2] != (0, 1):
            raise ValueError(
                f"{self} splits or reorders longitude and latitude; start its axes with (0, 1)"
            )

    def _fitted(self) -> tuple[str, ...]:
        """The fields that a fit may change, in the order of the derivatives."""
        return (*self.fitted, *self.added)

    @property
    def added(self) -> tuple[str, ...]:
        """The positive parameters that a user's subclass declares as ``float``."""
        if not is_written(self):
            return ()
        ours = next(filter(_is_ours, type(self).__mro__))
        known = {item.name for item in dataclasses.fields(ours)}
        declared = (item for item in dataclasses.fields(self) if item.name not in known)
        names = (item.name for item in declared if item.type in (float, "float"))
        return tuple(name for name in names if getattr(self, name) > 0)

    def _linearise(self, pairs: Pairs) -> Linearised:
        """For the variance and the `added` fields. A family with more `fitted` overrides it."""
        values = self._evaluate(pairs)

        def derivatives(weight: Array) -> Iterator[Array]:
            yield weight * values
            yield from self._differences(lambda leaf: leaf._evaluate(pairs), weight)

        return Linearised(values, derivatives)

    def _differences(self, evaluate: Callable[[Any], Array], weight: Array) -> Iterator[Array]:
        """Differentiate ``evaluate(leaf)`` by each `added` parameter, by central differences."""

        def at(name: str, step: float) -> Array:
            changes: dict[str, Any] = {name: getattr(self, name) * math.exp(step)}
            return evaluate(dataclasses.replace(self, **changes))

        return (weight * (at(name, STEP) - at(name, -STEP)) / (2 * STEP) for name in self.added)

    def _check_parameters(self) -> None:
        """Kernels are copied, compared and cached by their fields, so those must be all."""
        try:
            sound = set(vars(self)) == {item.name for item in dataclasses.fields(self)}
            sound = sound and hash(dataclasses.replace(self)) == hash(self)
        except TypeError:
            sound = False
        if not sound:
            raise TypeError(
                f"{type(self).__name__} must keep its parameters as fields that hold numbers or "
                "tuples: decorate it with @dataclass(frozen=True), and write no __init__"
            )

    def _metric(self, pairs: Pairs) -> np.ndarray:
        """``M`` such that ``hᵀ M h`` is about ``r²``: how fast the kernel varies by direction."""
        return np.zeros((pairs.left.shape[-1],) * 2)

    @abstractmethod
    def _reaches(self, points: Pairs, patch: Pairs) -> Array:
        """Which ``points`` may put a peak or a kink on a patch.

        Both arguments pair their points with the centre of the patch.
        """


@dataclass(frozen=True, repr=False)
class _Combination(Kernel):
    parts: tuple[Kernel, ...]

    @classmethod
    def _split(cls, kernel: Kernel) -> Sequence[Kernel]:
        return kernel.parts if isinstance(kernel, cls) else (kernel,)

    def leaves(self) -> Iterator[Leaf]:
        for part in self.parts:
            yield from part.leaves()

    def map(self, change: Callable[[Leaf], Leaf]) -> Kernel:
        return type(self)(tuple(part.map(change) for part in self.parts))

    def __repr__(self) -> str:
        return self._join(repr)

    def __str__(self) -> str:
        return self._join(str)

    @abstractmethod
    def _join(self, show: Callable[[Kernel], str]) -> str:
        """The expression, with ``show`` applied to each part."""


class Sum(_Combination):
    """Independent fields added together: ``k₁ + k₂ + …``. The terms are in ``parts``."""

    def _join(self, show: Callable[[Kernel], str]) -> str:
        return " + ".join(map(show, self.parts))

    def _evaluate(self, pairs: Pairs) -> Array:
        return reduce(operator.iadd, (part._evaluate(pairs) for part in self.parts))

    def _scaled(self, factor: float) -> Kernel:
        return Sum(tuple(part._scaled(factor) for part in self.parts))


class Product(_Combination):
    """``k₁ · k₂ · …``, such as space times time. The factors are in ``parts``."""

    def __init__(self, parts: tuple[Kernel, ...]) -> None:
        super().__init__(parts)
        if self.unbounded:
            raise ValueError(
                "Linear and Power are variograms with no covariance, so they can be added to "
                "other kernels but not multiplied by them"
            )

    def _join(self, show: Callable[[Kernel], str]) -> str:
        return " * ".join(f"({show(p)})" if isinstance(p, Sum) else show(p) for p in self.parts)

    def _evaluate(self, pairs: Pairs) -> Array:
        return reduce(operator.imul, (part._evaluate(pairs) for part in self.parts))

    def _scaled(self, factor: float) -> Kernel:
        return Product((self.parts[0]._scaled(factor), *self.parts[1:]))


def terms_of(kernel: Kernel) -> Sequence[Kernel]:
    """The terms of a sum, or else the kernel alone."""
    return Sum._split(kernel)


def factors_of(kernel: Kernel) -> Sequence[Kernel]:
    """The factors of a product, or else the kernel alone."""
    return Product._split(kernel)
