import pickle
from collections import namedtuple
from functools import reduce

import numpy as np
import pytest

import gpdask as gd
from gpdask.compat import kronlininv as kli
from tests.helpers import assert_close
from tests.inverse.test_separable import dense, problem

G, CM, CD, DATA, PRIOR = problem((7, 5, 6), (4, 6, 6))
MEAN, COVARIANCE, _ = dense(G, CM, CD, DATA, PRIOR)
VECTORS = PRIOR.ravel(), DATA.ravel()
Theirs = namedtuple(
    "Theirs", "U1 U2 U3 invlambda iUCm1 iUCm2 iUCm3 iUCmGtiCd1 iUCmGtiCd2 iUCmGtiCd3"
)


def factors():
    return kli.calcfactors(*G, *CM, *CD)


def by_numpy():
    """With eigenvectors of any length and order, which the formulas allow."""
    gains = [cm @ g.T @ np.linalg.inv(cd) for g, cm, cd in zip(G, CM, CD)]
    values, bases = [], []
    for gain, g, cm in zip(gains, G, CM):
        root = np.linalg.cholesky(cm)
        eigenvalues, vectors = np.linalg.eigh(np.linalg.solve(root, gain @ g @ root))
        values.append(eigenvalues[::-1])
        bases.append(root @ vectors[:, ::-1] * np.arange(1, len(eigenvalues) + 1))
    solved = (np.linalg.solve(u, matrix) for u, matrix in zip(bases * 2, CM + gains))
    return Theirs(*bases, 1 / (1 + reduce(np.kron, values)), *solved)


KINDS = {
    "as given": factors,
    "pickled": lambda: pickle.loads(pickle.dumps(factors())),
    "rebuilt": lambda: type(factkli := factors())(**factkli._asdict()),
    "their tuple": lambda: Theirs(*factors()),
    "by NumPy": by_numpy,
    "an inversion": lambda: gd.KroneckerInversion(G, CM, CD).fit(DATA),
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_posterior(kind):
    factkli = KINDS[kind]()
    assert_close(kli.posteriormean(factkli, *G, *VECTORS), MEAN.ravel())
    assert_close(kli.blockpostcov(factkli, 37, 209, 5, 50), COVARIANCE[37:, 5:51])
    for below, above in [(0, 0), (2, 3), (40, 7)]:
        band = np.triu(np.tril(COVARIANCE, above), -below)
        assert_close(kli.bandpostcov(factkli, below, above).toarray(), band)
    with pytest.raises(ValueError, match="both ends"):
        kli.blockpostcov(factkli, 0, 210, 0, 1)


@pytest.mark.parametrize("kind", ["as given", "their tuple"])
def test_other_forward_matrices_serve_the_residual(kind):
    other = [G[0], 1.01 * G[1], G[2]]
    gain = COVARIANCE @ reduce(np.kron, [g.T @ np.linalg.inv(cd) for g, cd in zip(G, CD)])
    expected = VECTORS[0] + gain @ (VECTORS[1] - reduce(np.kron, other) @ VECTORS[0])
    with pytest.warns(gd.GpdaskWarning, match="only the residual"):
        assert_close(kli.posteriormean(KINDS[kind](), *other, *VECTORS), expected)
    with pytest.raises(ValueError, match="G2 must be"):
        kli.posteriormean(KINDS[kind](), G[0], G[0], G[2], *VECTORS)


def test_the_fields_are_those_of_the_original():
    factkli, values = factors(), []
    assert isinstance(factkli, tuple) and factkli._fields == Theirs._fields
    for u, inverse, gain, g, cm, cd in zip(factkli[:3], factkli[4:7], factkli[7:], G, CM, CD):
        assert_close(u @ u.T, cm)
        assert_close(u @ inverse, cm)
        assert_close(u @ gain, cm @ g.T @ np.linalg.inv(cd))
        values.append(np.linalg.eigvalsh(u.T @ g.T @ np.linalg.solve(cd, g @ u)))
        assert_close(gain @ g @ u, np.diag(values[-1]))
    assert_close(factkli.invlambda, 1 / (1 + reduce(np.kron, values)))
    with pytest.raises(AttributeError):
        factkli.U1 = factkli.U2


def test_edits_take_effect():
    factkli = factors()
    replaced = factkli._replace(invlambda=3 * factkli.invlambda)
    factkli.iUCm2[:] *= 2
    assert_close(kli.blockpostcov(factkli, 0, 9, 0, 9), 2 * COVARIANCE[:10, :10])
    assert_close(kli.blockpostcov(replaced, 0, 9, 0, 9), 6 * COVARIANCE[:10, :10])
    with pytest.raises(ValueError, match="do not belong together"):
        kli.blockpostcov(factkli._replace(U1=factkli.U2), 0, 9, 0, 9)


@pytest.mark.parametrize("memory", [10**10, 0])
@pytest.mark.parametrize("keyword", ["factkli", "factors"])
def test_both_keywords_and_the_methods_of_an_inversion(keyword, memory, monkeypatch):
    monkeypatch.setattr(kli, "host_memory", lambda: memory)
    factkli = factors()
    assert isinstance(factkli.invlambda, np.ndarray) == bool(memory)
    block = kli.blockpostcov(**{keyword: factkli}, astart=0, aend=3, bstart=2, bend=2)
    assert_close(block, COVARIANCE[:4, 2:3])
    assert_close(kli.blockpostcov(Theirs(*factkli), 0, 3, 2, 2), block)
    assert_close(factkli.variance().compute().ravel(), COVARIANCE.diagonal())
    assert_close(factkli.fit(DATA, PRIOR).mean().compute(), MEAN)
