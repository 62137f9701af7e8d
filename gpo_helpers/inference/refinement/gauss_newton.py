"""The damped Gauss–Newton update of D = J − R, which keeps J skew and R semidefinite."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse as sparse

from gpo_helpers.base.checks import EPS, Array
from gpo_helpers.inference.refinement.shooting import Path
from gpo_helpers.inference.semidefinite import negative_factor

UNKNOWNS = 1000  # at most in one update, since its cost grows with their square and cube
WEAKEST = 1e-8  # gradients below this share of the largest are scaled as if they had that size
NEWTON_STEPS = 40  # of the interior-point method, at most
GAP = 1e-4  # between its cost and the least, relative to the cost of the path
SIGNS = {"conservative": (-1,), "dissipative": (-1, 1), "gradient_flow": (1,)}  # of Xᵀ = ±X


@dataclass(frozen=True, eq=False)
class Tether:
    """The penalty weight · ‖D − anchor‖²."""

    anchor: Array
    weight: float

    def cost(self, path: Path) -> float:
        """Of a path, with the penalty."""
        return path.cost + self.weight * float(np.sum((path.D - self.anchor) ** 2))


@dataclass(frozen=True, eq=False)
class Update:
    """The cost of a path to second order, 1 + 2 gᵀθ + θᵀ A θ, at D = T (X + Σ θᵢ Eᵢ) Tᵀ.

    Each Eᵢ is a skew or a symmetric pair of entries. In the frame T of the gradients' singular
    vectors the regression has one square for each entry, which tells the scale of each θᵢ.
    """

    structure: str
    frame: Array  # T, (r, r)
    X: Array  # (r, r)
    entries: sparse.csr_array  # (r², p), the flattened Eᵢ
    skew: int  # how many of the Eᵢ, at the front, are skew
    A: Array  # (p, p)
    g: Array  # (p,)
    work: float  # multiplications

    @classmethod
    @np.errstate(all="ignore")
    def about(cls, path: Path, structure: str, tether: Tether) -> "Update":
        m, n, r = path.impulses.shape
        s, Vt = path.smoother.legs.spectrum
        s = np.maximum(s / s[0], WEAKEST) if s[0] else np.ones(r)
        T, inverse = Vt.T / np.sqrt(s), np.sqrt(s)[:, None] * Vt
        responses, impulses = path.responses() @ T, path.impulses @ T

        # With too many entries, those along which the cost falls fastest take their turn.
        pulls = np.einsum("jiab,ia->jib", responses, path.multipliers)
        slope = np.tensordot(pulls, impulses, ((0, 1), (0, 1)))
        slope += tether.weight * T.T @ (path.D - tether.anchor) @ T
        E, signs = _entries(s, structure)
        chosen = np.sort(np.argsort(-np.abs(slope.ravel() @ E), kind="stable")[:UNKNOWNS])
        E, p, cost = E[:, chosen], len(chosen), tether.cost(path)
        a, b = np.divmod(E.indices, r)

        def misses() -> Iterator[Array]:
            """Their derivatives, (r, p) for each leg."""
            for i in range(n):
                terms = np.einsum("jxk,jk->xk", responses[:, i][..., a], impulses[:, i, b] * E.data)
                yield np.add.reduceat(terms, E.indptr[:-1], axis=1)

        A = np.asfortranarray(np.diag(tether.weight / np.outer(s, s).ravel() @ E.power(2)))
        for jacobian in path.smoother.filter(misses()):
            A = scipy.linalg.blas.dsyrk(1.0, jacobian.T, 1.0, A, overwrite_c=True)
        A, g = (A + np.triu(A, 1).T) / cost, slope.ravel() @ E / cost
        if not (np.isfinite(A).all() and np.isfinite(g).all()):
            raise np.linalg.LinAlgError("The sensitivities overflow.")
        unit = np.sqrt(np.median(A.diagonal()) or 1.0)
        skew = int(np.sum(signs[chosen] < 0))
        work = n * r * (p**2 / 2 + 5 * r * p + 40 * m * p)
        work += p**3 / 3 + NEWTON_STEPS * (p - skew) ** 2 * (p / 3 + 500)
        X = inverse @ path.D @ inverse.T
        return cls(structure, T, X, E / unit, skew, A / unit**2, g / unit, work)

    def operator(self, damping: float) -> Array:
        """The D of this structure that minimises the cost plus damping · ‖θ‖²."""
        k, r, T = self.skew, len(self.X), self.frame
        A, theta = self.A + damping * np.eye(len(self.g)), np.zeros_like(self.g)
        # The skew entries are free, so they follow from the symmetric ones.
        factor = scipy.linalg.cho_factor(A[:k, :k])
        follow = scipy.linalg.cho_solve(factor, np.column_stack([self.g[:k], A[:k, k:]]))
        if k < len(theta):
            rest = np.column_stack([self.g[k:], A[k:, k:]]) - A[k:, :k] @ follow
            R = -(self.X + self.X.T) / 2
            theta[k:] = _semidefinite_step(rest[:, 1:], rest[:, 0], R, -self.entries[:, k:])
        theta[:k] = -follow @ np.append(1, theta[k:])
        X = self.X + (self.entries @ theta).reshape(r, r)
        J, G = T @ (X - X.T) @ T.T, T @ negative_factor((X + X.T) / 2)
        J, R = (J - J.T) / 4, G @ G.T
        return (self.structure != "gradient_flow") * J - (self.structure != "conservative") * (
            (R + R.T) / 2
        )


def _entries(s: Array, structure: str) -> tuple[sparse.csc_array, Array]:
    """Pairs of entries that change the regression's residual equally, and the sign of each."""
    r, parts, signs = len(s), [], []
    for sign in SIGNS[structure]:
        a, b = np.triu_indices(r, sign < 0)
        size = np.sqrt(s[a] * s[b] / (s[a] ** 2 + s[b] ** 2))
        places = np.append(a * r + b, b * r + a), np.tile(np.arange(a.size), 2)
        parts.append(sparse.csc_array((np.append(size, sign * size), places), (r * r, a.size)))
        signs += [sign] * a.size
    return sparse.hstack(parts, format="csc"), np.array(signs)


def _semidefinite_step(A: Array, g: Array, R: Array, E: sparse.csr_array) -> Array:
    """Minimise 2 gᵀθ + θᵀ A θ while S = R + Σ θᵢ Eᵢ ⪰ 0, by a primal–dual interior-point method.

    It starts from an S of its own, well inside the cone, so a singular R is no obstacle. Taking
    R = G Gᵀ as the unknown instead would never raise the rank of R.
    """
    r, E = len(R), sparse.csc_array(E)
    # Eᵢ = size (e_a e_bᵀ + e_b e_aᵀ), where a = b on the diagonal.
    (a, b), size = np.divmod(E.indices[E.indptr[:-1]], r), E.sum(axis=0) / 2
    theta, reach = np.zeros_like(g), np.abs(size).max() / np.sqrt(A.diagonal().min())
    S = R + reach * np.eye(r)
    multiplier = np.linalg.inv(S)
    for _ in range(NEWTON_STEPS):
        gap, defect = np.vdot(S, multiplier), R + (E @ theta).reshape(r, r) - S
        if gap < GAP and np.abs(defect).max() < np.sqrt(EPS) * reach:
            break
        W, L = np.linalg.inv(S), multiplier
        target = gap / r / 5 * W
        cross = L[a][:, b] * W[b][:, a]
        M = np.outer(size, size) * (
            L[a][:, a] * W[b][:, b] + L[b][:, b] * W[a][:, a] + cross + cross.T
        )
        try:
            right = (target - L @ defect @ W).ravel() @ E - g - A @ theta
            step = scipy.linalg.cho_solve(scipy.linalg.cho_factor(A + M), right)
            dS = defect + (E @ step).reshape(r, r)
            dL = target - L - L @ dS @ W
            dL = (dL + dL.T) / 2
            lowest = min(scipy.linalg.eigvalsh(d, P)[0] for d, P in ((dS, S), (dL, L)))
        except np.linalg.LinAlgError:  # round-off has reached the boundary
            break
        share = 0.95 / max(-lowest, 0.95)
        theta, S, multiplier = theta + share * step, S + share * dS, L + share * dL
    return theta
