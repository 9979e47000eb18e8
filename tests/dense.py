"""The whole model as one dense system, made from the definitions."""

import numpy as np
from scipy import linalg

from bpst import reference


class Dense:
    """η = Xc, where c is β, the spline's coordinates, and then each term's coefficients."""

    def __init__(self, space, points, z, *terms):
        self.space, self.q = space, reference.qr_null_basis(space)
        self.x = self.columns(points, z, *terms)
        self.ends = np.cumsum([z.shape[1], self.q.shape[1], *(term.shape[1] for term in terms)])

    def columns(self, points, z, *terms):
        return np.hstack([z, self.space.basis_matrix(points) @ self.q, *terms])

    def energy(self, order=2):
        return self.q.T @ self.space.penalty_matrix(order) @ self.q

    def penalty(self, *blocks):
        return linalg.block_diag(np.zeros((self.ends[0],) * 2), *blocks)

    def solve(self, y, penalty, poisson=False):
        """The coefficients, the inverse of the information, and the edf of each."""
        x, c, weights, work = self.x, None, np.ones(len(y)), y
        for _ in range(30 if poisson else 1):
            if poisson:
                eta = np.log(y + 0.5) if c is None else x @ c
                weights, work = np.exp(eta), eta + y / np.exp(eta) - 1
            inverse = np.linalg.inv(x.T * weights @ x + penalty)
            c = inverse @ (x.T @ (weights * work))
        return c, inverse, (inverse @ (x.T * weights @ x)).diagonal()

    def compute_poisson_mean(self, x, c, inverse):
        """The posterior mean of exp(xc), where the mean of c is expanded to second order."""
        variances = (self.x @ inverse * self.x).sum(axis=1)
        skew = -inverse @ self.x.T @ (np.exp(self.x @ c) * variances) / 2
        return np.exp(x @ (c + skew) + (x @ inverse * x).sum(axis=1) / 2)

    def reml(self, y, penalty, free, poisson=False):
        """−2 × the restricted log likelihood, where ``free`` coefficients have no penalty."""
        c, inverse, _ = self.solve(y, penalty, poisson)
        eta, rough = self.x @ c, c @ penalty @ c
        logs = -np.linalg.slogdet(inverse)[1] - np.log(linalg.eigvalsh(penalty)[free:]).sum()
        if poisson:
            return 2 * (np.exp(eta) - y * eta).sum() + rough + logs
        return (len(y) - free) * np.log(((y - eta) ** 2).sum() + rough) + logs


def indicators(codes, count=None):
    return 1.0 * (np.asarray(codes)[:, None] == np.arange(count or max(codes) + 1))
