"""Small problems, and their posteriors by dense algebra or by Metropolis's method."""

import numba
import numpy as np

import odlrecon as orc
from tests.helpers import dense, turn


def projector(size, views, pixel=1.0):
    geometry = orc.parallel_beam(turn(views, 180), int(1.5 * size), pixel)
    return orc.Projector(orc.image_space((size, size), pixel), geometry)


def roughness_matrix(size):
    """The Hessian of `Roughness`, written from its formula."""
    index = np.arange(size**2).reshape(size, size)
    matrix = np.zeros((size**2, size**2))
    for first, second, weight in (
        (index[1:], index[:-1], 1),
        (index[:, 1:], index[:, :-1], 1),
        (index[1:, 1:], index[:-1, :-1], 0.5),
        (index[1:, :-1], index[:-1, 1:], 0.5),
    ):
        rows = np.eye(size**2)[first.ravel()] - np.eye(size**2)[second.ravel()]
        matrix += weight * rows.T @ rows
    return matrix


def gaussian_case(pixel, seed, size=12):
    """An image drawn from a Gaussian prior, its objective, and the posterior's mean and std."""
    rng = np.random.default_rng(seed)
    A = projector(size, 6, pixel)
    prior = 4 * roughness_matrix(size) + 0.5 * np.eye(size**2)
    truth = np.linalg.solve(np.linalg.cholesky(prior).T, rng.normal(size=size**2))
    matrix = dense(A)
    weights = rng.uniform(2, 20, len(matrix)) / pixel**2
    y = matrix @ truth + rng.normal(size=len(matrix)) / np.sqrt(weights)
    objective = (
        orc.LeastSquares(A, y.reshape(A.range.shape), weights.reshape(A.range.shape))
        + 4 * orc.Roughness(A.domain)
        + 0.5 * orc.PotentialSum(A.domain, orc.Quadratic())
    )
    covariance = np.linalg.inv(matrix.T * weights @ matrix + prior)
    mean = covariance @ matrix.T @ (weights * y)
    images = (truth, mean, np.sqrt(np.diag(covariance)))
    return objective, *(image.reshape(size, size) for image in images)


class TVCase:
    """A head with a TV prior, scanned with Gaussian noise or as emission counts."""

    def __init__(self, size, views, seed, *, counts=False, weight=15.0, eps=0.0):
        rng = np.random.default_rng(seed)
        self.A = A = projector(size, views)
        self.counts, self.weight, self.eps = counts, weight, eps
        clean = A @ orc.phantoms.shepp_logan(size).image(A.domain)
        if counts:
            self.y, self.weight = rng.poisson(5 * clean.clip(0)), weight / 10
            data = orc.PoissonLikelihood(A, self.y)
        else:
            self.y = clean + rng.normal(0, 0.2, clean.shape)
            data = orc.LeastSquares(A, self.y, np.full(clean.shape, 25))
        self.objective = data + self.weight * orc.TotalVariation(A.domain, eps=eps)

    def reference(self, lower, sweeps):
        """The mean and the std of a Metropolis chain, which changes one pixel at a time."""
        columns = np.ascontiguousarray(dense(self.A).T, float)
        rays = np.argsort(columns == 0, axis=1, kind="stable")[:, : (columns != 0).sum(1).max()]
        entries = np.take_along_axis(columns, rays, axis=1)
        x, y = np.ones(self.A.domain.shape), self.y.ravel().astype(float)
        penalty = self.weight, self.eps or 0.0
        return _metropolis(
            x,
            columns.sum(0),
            rays,
            entries,
            y,
            self.counts,
            *penalty,
            lower,
            sweeps,
            np.random.default_rng(0),
        )


@numba.njit(cache=True)
def _metropolis(x, p, rays, entries, y, counts, weight, eps, lower, sweeps, rng):
    size = len(x)
    total, squares = np.zeros((size, size)), np.zeros((size, size))

    def local_tv(i, j):
        value = 0.0
        for a, b in ((i, j), (i + 1, j), (i, j + 1)):
            if a < size and b < size:
                dx, dy = x[a, b] - x[max(a - 1, 0), b], x[a, b] - x[a, max(b - 1, 0)]
                value += np.sqrt(dx * dx + dy * dy + eps)
        return value

    for sweep in range(-sweeps // 10, sweeps):
        for k in range(size * size):
            i, j = k // size, k % size
            move = rng.standard_normal() * 1.2 / weight
            if x[i, j] + move <= lower:
                continue
            rise = -weight * local_tv(i, j)
            x[i, j] += move
            rise += weight * local_tv(i, j)
            for m in range(rays.shape[1]):
                r, change = rays[k, m], move * entries[k, m]
                if not counts:
                    rise += 25 * change * (p[r] - y[r] + change / 2)
                elif change != 0:
                    rise += change - (y[r] * np.log1p(change / p[r]) if y[r] else 0)
            if np.log(rng.random()) < -rise:
                for m in range(rays.shape[1]):
                    p[rays[k, m]] += move * entries[k, m]
            else:
                x[i, j] -= move
        if sweep >= 0:
            total += x
            squares += x * x
    return total / sweeps, np.sqrt(squares / sweeps - (total / sweeps) ** 2)


def sparse_case(seed, size=12):
    """An image drawn from an exponential prior, and the objective of its emission counts."""
    rng = np.random.default_rng(seed)
    A = projector(size, 12)
    truth = rng.exponential(5, A.domain.shape)
    counts = rng.poisson((A @ truth).clip(0) + 1)
    return orc.PoissonLikelihood(A, counts, 1) + 0.2 * orc.L1Norm(A.domain), truth


def coverage(found, truth, level=0.9):
    low, high = found.interval(level)
    return np.mean((low <= truth) & (truth <= high))


def errors(found, mean, std):
    """The std's mean ratio to the true one, its RMS relative error, and the mean's RMS error in stds."""
    ratio = found.std / std
    rms = (np.sqrt(np.mean(error**2)) for error in (ratio - 1, (found.mean - mean) / std))
    return ratio.mean(), *rms
