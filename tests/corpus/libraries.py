"""SciPy's linear algebra, special functions and sparse matrices."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy import integrate, optimize, special, stats
from scipy.linalg import cho_factor, cho_solve, lu_factor, lu_solve, solve
from scipy.sparse.linalg import splu, spsolve
from scipy.spatial.transform import Rotation

from corpus import LONG, refused, traces, traces_long

MASS = np.array([[2.0, 0.3, 0.0], [0.3, 1.0, 0.1], [0.0, 0.1, 3.0]])
LU, CHOLESKY = lu_factor(MASS[::-1]), cho_factor(MASS)
LAPLACIAN = sp.diags([1.0, -2.0, 1.0], [-1, 0, 1], shape=(LONG, LONG), format="csr")
LINKS = sp.csc_array(np.cos(np.arange(40.0 * LONG) ** 2).reshape(40, LONG).clip(0.98) - 0.98)
SMALL, FACTORED = sp.coo_matrix(MASS), splu(sp.csc_matrix(MASS[::-1]))


def inertia(x, p):
    return MASS + p.c * np.outer(np.cos(x), np.cos(x))


@traces
def manipulator(x, u, p, t):
    return solve(inertia(x, p), -x), scipy.linalg.solve(inertia(x, p), x, assume_a="pos")


@traces
def inverse_and_determinant(x, u, p, t):
    m = inertia(x, p)
    return scipy.linalg.inv(m) @ x, scipy.linalg.det(m), scipy.linalg.norm(x), np.trace(m)


@traces
def factored_beforehand(x, u, p, t):
    return lu_solve(LU, x), cho_solve(CHOLESKY, p.k * x), FACTORED.solve(x)


@traces
def triangular(x, u, p, t):
    return scipy.linalg.solve_triangular(inertia(x, p), x, lower=True, trans="T")


@traces
def banded(x, u, p, t):
    bands = np.array([[0, -1, -1], 4 + p.k + 0 * x, [-p.c, -p.c, 0]])
    return scipy.linalg.solve_banded((1, 1), bands, x)


@traces
def constant_exponential(x, u, p, t):
    return scipy.linalg.expm(-0.1 * MASS) @ x


@traces
def blocks(x, u, p, t):
    a = scipy.linalg.block_diag([[p.k]], MASS[:2, :2] * p.c)
    return a @ x, np.block([[a, np.eye(3)]]) @ p.w, np.kron(np.eye(2), a) @ p.w


@traces
def gates(x, u, p, t):
    return special.expit(p.k * x), special.erfc(x[0]), special.exprel(x[1]), special.ndtr(x[2])


@traces
def soft_choices(x, u, p, t):
    return special.softmax(p.k * x), special.logsumexp(x), special.xlogy(x[0], 4 + x[1])


@traces
def constant_special_values(x, u, p, t):
    return x * special.gamma(2.5) + special.jv(0, 1.0) * special.comb(4, 2)


@traces_long
def sparse_diffusion(x, u, p, t):
    return p.k * LAPLACIAN @ x + LAPLACIAN.dot(x * x) + LAPLACIAN * x - (LAPLACIAN @ LAPLACIAN) @ x


@traces_long
def incidence(x, u, p, t):
    return -LINKS.T @ np.tanh(LINKS @ x), x[:40] @ LINKS


@traces_long
def sparse_sum(x, u, p, t):
    a = p.k * LAPLACIAN - p.c * sp.eye(LONG, k=1)
    return a @ x, a * x, a.T.tocsr().dot(x), (LINKS @ sp.diags(x) @ LINKS.T) @ x[:40]


@traces_long
def sparse_made_inside(x, u, p, t):
    return sp.diags([1.0, -1.0], [0, -1], shape=(LONG, LONG)).tocsr() @ x


@traces
def sparse_with_parameters(x, u, p, t):
    return sp.diags([p.k, -p.c], [0, 1], shape=(3, 3)) @ x, sp.diags(x) @ x


@traces
def small_sparse(x, u, p, t):
    return SMALL @ x, spsolve(SMALL.tocsc(), x), SMALL.toarray() @ x, SMALL @ np.outer(x, u[:2])


@traces_long
def quadrature(x, u, p, t):
    return integrate.trapezoid(x**2, dx=0.1), integrate.cumulative_trapezoid(x, dx=p.c, initial=0)


@refused("expm is not supported")
def exponential(x, u, p, t):
    return scipy.linalg.expm(-p.k * MASS) @ x  # refused


@refused("not supported")
def bessel(x, u, p, t):
    return special.j0(x[0])  # refused


@refused("not supported|SciPy")
def inner_solver(x, u, p, t):
    return optimize.brentq(lambda v: v**3 + v - x[0], -5, 5)  # refused


@refused("eigvalsh is not supported")
def eigenvalues(x, u, p, t):
    return np.linalg.eigvalsh(inertia(x, p))  # refused


@refused("SciPy|not supported")
def distribution(x, u, p, t):
    return stats.norm.cdf(x[0])  # refused


@refused("SciPy|library's function")
def attitude(x, u, p, t):
    return Rotation.from_euler("xyz", x).as_matrix()  # refused


@traces_long
def assembled_from_sparse_parts(x, u, p, t):
    line = sp.csr_array(LAPLACIAN)[:12, :12]
    return sp.kron(sp.eye(10), line) @ x + sp.block_diag([SMALL] * 40) @ x
