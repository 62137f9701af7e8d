# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # The method from scratch
#
# *What does `gpo.fit` do?* This notebook builds the paper's GP-OpInf in some forty lines of NumPy,
# SciPy and CVXPY, and then checks that the helper gives the same models.
#
# We are given snapshots $Y = [y^0, \dots, y^N]$ of a system $\dot y = D \nabla H(y)$, and its
# energy $H$. We are not given $D$.

# %% tags=["parameters"]
scale = "quick"  # this notebook is the same at the scale "paper"
out = None  # folder for figures and claims; None keeps nothing
n = 400  # grid points
dt = 0.01
t_end = 3
kdv_rank = 12
allen_cahn_rank = 6

# %%
import cvxpy as cp
import numpy as np
import scipy.linalg
import scipy.optimize

import gpo_helpers as gpo
from gpo_helpers import plots

study = gpo.Study("from_scratch", globals())

# %% [markdown]
# ## Two systems
#
# The KdV equation conserves its energy, and the Allen–Cahn equation dissipates its own. With
# $\delta^2$ for the periodic second difference,
#
# $$\nabla H(y) = -\delta^2 y - 3 y^2 \quad \text{(KdV)}, \qquad
# \nabla H(y) = -\epsilon^2 \delta^2 y + y^3 - y \quad \text{(Allen–Cahn)}.$$
#
# The helper only supplies the snapshots here, as any solver could.

# %%
kdv, allen_cahn = gpo.KdV(n=n, dt=dt), gpo.AllenCahn1D(n=n, dt=dt)
t = dt * np.arange(round(t_end / dt) + 1)
soliton, phases = kdv.solve(t), allen_cahn.solve(t)


def second_difference(y, dx):
    return (np.roll(y, 1, axis=0) - 2 * y + np.roll(y, -1, axis=0)) / dx**2


def kdv_gradient(y):
    return -second_difference(y, kdv.cell_size) - 3 * y**2


def allen_cahn_gradient(y):
    return -(allen_cahn.epsilon**2) * second_difference(y, allen_cahn.cell_size) + y**3 - y


# %% [markdown]
# ## 1. A basis, and pairs to learn from
#
# The first $r$ left singular vectors $\Phi$ of $Y$ hold the snapshots better than any other $r$
# vectors. In that basis we take the gradient and the time derivative at each snapshot,
#
# $$F = \Phi^\top \nabla H(Y), \qquad Z = \Phi^\top \dot Y,$$
#
# with finite differences for $\dot Y$. We want a small $D_r$ with $Z \approx D_r F$.


# %%
def compress(Y, gradient, r):
    Phi = np.linalg.svd(Y, full_matrices=False).U[:, :r]
    F = Phi.T @ gradient(Y)
    Z = Phi.T @ np.gradient(Y, dt, axis=1, edge_order=2)
    return Phi, F, Z


# %% [markdown]
# ## 2. An operator that conserves
#
# Along the model $\dot x = D_r g$, where $g = \Phi^\top \nabla H(\Phi x)$, the energy changes at
# the rate $g^\top D_r g$. That is zero if $D_r$ is skew. Among skew matrices, $\|Z - D_r F\|$ is
# least where the skew part of $(Z - D_r F) F^\top$ vanishes, which is a Lyapunov equation:
#
# $$F F^\top D_r + D_r F F^\top = Z F^\top - F Z^\top.$$
#
# Round-off leaves the computed solution not quite skew, so we keep its skew part.


# %%
def conservative(F, Z):
    D = scipy.linalg.solve_continuous_lyapunov(F @ F.T, Z @ F.T - F @ Z.T)
    return (D - D.T) / 2


# %% [markdown]
# ## 3. An operator that dissipates
#
# The rate $g^\top D_r g$ is never positive if $D_r + D_r^\top \preceq 0$. Least squares under that
# constraint is a semidefinite program.


# %%
def dissipative(F, Z):
    D = cp.Variable((len(F), len(F)))
    misfit = cp.norm(Z - D @ F, "fro")
    cp.Problem(cp.Minimize(misfit), [D + D.T << 0]).solve(cp.CLARABEL)
    return D.value


# %% [markdown]
# ## 4. A time step that keeps the law
#
# The average vector field method takes the mean $\bar g$ of the gradient along the step:
#
# $$x' = x + \Delta t\, D_r \bar g, \qquad \bar g = \int_0^1 g\big(x + s (x' - x)\big)\, ds.$$
#
# The energy then changes by exactly $\bar g^\top (x' - x) = \Delta t\, \bar g^\top D_r \bar g$,
# however long the step. Our gradients are at most cubic, so Simpson's rule gives the mean exactly.


# %%
def predict(Phi, D, gradient, y0):
    def g(x):
        return Phi.T @ gradient(Phi @ x)

    def defect(new, old):
        mean = (g(old) + 4 * g((old + new) / 2) + g(new)) / 6
        return new - old - dt * D @ mean

    path = [Phi.T @ y0]
    for _ in t[1:]:
        path.append(scipy.optimize.root(defect, path[-1], args=path[-1], tol=1e-12).x)
    return Phi @ np.transpose(path)


# %% [markdown]
# That is the whole method.

# %%
Phi, F, Z = compress(soliton, kdv_gradient, kdv_rank)
our_soliton = predict(Phi, conservative(F, Z), kdv_gradient, soliton[:, 0])

Phi, F, Z = compress(phases, allen_cahn_gradient, allen_cahn_rank)
our_phases = predict(Phi, dissipative(F, Z), allen_cahn_gradient, phases[:, 0])

# %% tags=["fold"]
kept, lost = kdv.energy()(our_soliton), allen_cahn.energy()(our_phases)
shown = t[[0, t.size // 2, -1]]
fig, axes = plots.panels(4)
plots.profiles(kdv.x, t, soliton, our_soliton, shown, title="KdV", ax=axes[0])
plots.profiles(allen_cahn.x, t, phases, our_phases, shown, title="Allen–Cahn", ax=axes[1])
plots.drift(t, {"GP-OpInf": kept}, ax=axes[2])
plots.history(t, {"GP-OpInf": lost}, "energy $H$", ax=axes[3])
study.figure(
    fig,
    "models",
    caption="Two models from some forty lines of code. The one of KdV keeps its energy to "
    "round-off, and that of Allen–Cahn loses it at every step.",
)

# %% tags=["fold"]
drift, rises = np.ptp(kept) / abs(kept[0]), np.sum(np.diff(lost) >= 0)
study.finding(
    "scratch-energy",
    "models",
    says="The models built from scratch obey their energy laws.",
    measured=f"KdV's energy drifts by {'less' if drift < 1e-10 else 'more'} than 1e-10, and "
    f"Allen–Cahn's rises in {rises} steps.",
    holds=drift < 1e-10 and rises == 0,
    detail=f"Drift {drift:.0e}.",
)

# %% [markdown]
# ## Does the helper agree?
#
# It shares no code with the lines above. It has its own SVD, its own semidefinite solver and
# compiled time steps.

# %%
cases = {
    "KdV": (kdv, soliton, our_soliton, kdv_rank),
    "Allen–Cahn": (allen_cahn, phases, our_phases, allen_cahn_rank),
}
errors, gaps = [], []
for problem, Y, ours, r in cases.values():
    rom = gpo.fit(Y, t, problem.energy(), rank=r, structure=problem.structure, method="paper")
    errors.append(gpo.relative_error(Y, ours))
    gaps.append(gpo.relative_error(ours, rom.predict(Y[:, 0], t)))

# %% tags=["fold"]
AGREE = 1e-6  # well above the tolerance of the semidefinite solvers
study.table({"model": cases, "relative error": errors, "gap to the helper's": gaps}, floor=AGREE)
study.finding(
    "scratch-agreement",
    "models",
    says="The helper predicts the same as the method built from scratch.",
    measured=f"The predictions differ by {'less' if max(gaps) < AGREE else 'more'} than 1e-6.",
    holds=max(gaps) < AGREE,
    detail=f"By {gaps[0]:.0e} for KdV, and {gaps[1]:.0e} for Allen–Cahn.",
)
study.record(kdv_gap=gaps[0], allen_cahn_gap=gaps[1])

# %% [markdown]
# Allen–Cahn's true operator, $-I$, lies well inside the constraint, which so has little to do. For
# a harder test we ask both solvers for a dissipative model of KdV, where plain least squares would
# let the energy rise.

# %%
Phi, F, Z = compress(soliton, kdv_gradient, kdv_rank)
operators = {
    "no constraint": np.linalg.lstsq(F.T, Z.T)[0].T,
    "from scratch": dissipative(F, Z),
    "the helper": gpo.infer(F, Z, "dissipative"),
}
misfits = [np.linalg.norm(Z - D @ F) / np.linalg.norm(Z) for D in operators.values()]
rates = [np.linalg.eigvalsh(D + D.T)[-1] / np.linalg.norm(D, 2) for D in operators.values()]

# %% tags=["fold"]
columns = {"relative misfit": misfits, "largest eigenvalue of D + Dᵀ, over ‖D‖": rates}
study.table({"operator": operators} | columns, digits=3, floor=AGREE)
gap = abs(misfits[1] / misfits[2] - 1)
study.finding(
    "scratch-constraint",
    None,
    says="Where the constraint binds, the helper finds the same minimum as CVXPY.",
    measured=f"The misfits differ by {'less' if gap < 1e-4 else 'more'} than 1e-4 of their size.",
    holds=gap < 1e-4 < misfits[2] / misfits[0] - 1 and rates[0] > AGREE > max(rates[1:]),
    detail=f"By {gap:.0e}.",
)

# %% [markdown]
# ## What the helper adds
#
# Its default method replaces the finite differences by pairs that the time step itself satisfies,
# and is more accurate: see [Beyond the paper](07_beyond_the_paper.ipynb). Its solvers also cope
# with an $F$ that is nearly singular, and with snapshots that do not fit in memory.
#
# Next, see [the wave equation](01_wave.ipynb) for why the skew part matters, or fit
# [your own data](08_your_own_data.ipynb).
