# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # The Korteweg–de Vries equation
#
# *Can a model learned from snapshots carry a nonlinear wave, and keep its energy?*
# This notebook remakes the paper's figures 8 to 11.
#
# On the periodic interval $[-20, 20]$,
#
# $$u_t = \alpha u u_x + \nu u_{xxx} = \partial_x \frac{\delta \mathcal H}{\delta u}, \qquad
# \mathcal H = \int \left(\frac{\alpha}{6} u^3 - \frac{\nu}{2} u_x^2\right) dx, \qquad
# u(x, 0) = \operatorname{sech}^2 \frac{x}{\mu}.$$
#
# Central differences turn this into $\dot y = D \nabla H(y)$ with a skew matrix $D$, and
#
# $$H(y) = \sum_j \left[\frac{\alpha}{6} y_j^3
# - \frac{\nu}{2} \left(\frac{y_{j+1} - y_j}{\Delta x}\right)^2\right].$$
#
# **GP-OpInf** is given $H$ and the snapshots, and learns the skew $D_r$ of the reduced model
# $\dot y_r = D_r \Phi^\top \nabla H(\Phi y_r)$. Its yardstick, **SP-G**, is told $D$ and takes
# $D_r = \Phi^\top D \Phi$.
#
# The quick scale tries fewer ranks, and draws figure 9 at the step 0.01 in place of 0.0025. It
# trains figure 11 on five parameters in place of nine, and on 1,000 grid points in place of 4,000.

# %% tags=["parameters"]
scale = "quick"  # or "paper"
out = None  # folder for figures, tables and claims; None keeps nothing
n = 4000  # grid points
alpha = -6
nu = -1
mu = 2**0.5  # width of the initial pulse; this one is a soliton
dt = 0.01
t_train = 20  # the snapshots end here
t_predict = 40  # figure 10 goes on to here
fine_dt = None  # the step of figure 9; None: by scale
ranks = None  # of figure 9; None: by scale
prediction_ranks = [10, 20, 40, 80]  # of figure 10
train_mus = None  # None: by scale
test_mus = [1.4, 2.8, 4.7]
parametric_ranks = None  # of figure 11; None: by scale
rank = 40  # of the profiles in figure 11

# %%
import numpy as np

import gpo_helpers as gpo
from gpo_helpers import plots

study = gpo.Study("kdv", globals())
fine_dt = study.pick(dt, 2.5e-3, fine_dt)
ranks = study.pick([20, 40, 60, 80, 90], [*range(10, 101, 10), 120, 140, 170, 200], ranks)
parametric_n = study.pick(min(n, 1000), n)
train_mus = study.pick(np.linspace(1, 5, 5), np.linspace(1, 5, 9), train_mus)
parametric_ranks = study.pick([20, 30, 40, 50, 70], [*range(10, 81, 10), 100], parametric_ranks)

# %% [markdown]
# The paper states its results in words, so we fix what the words mean. Two squared errors are
# *the same* within a factor of 2, and *close* within a factor of 10. A solution is *accurate* if
# its relative error is below 5%, and an energy is *constant* if it drifts by less than $10^{-10}$
# of its value.

# %%
SAME, CLOSE, ACCURATE, CONSTANT = 2, 10, 0.05, 1e-10


def grid(end, step):
    return step * np.arange(round(end / step) + 1)


def drift(H):
    return np.ptp(H) / abs(H[0])


# %% [markdown]
# ## The full model (figure 8)
#
# Full and reduced models step with the average vector field method (AVF), which replaces
# $\nabla H$ by its mean between the old state and the new. That keeps $H$ exactly.

# %%
problem = gpo.KdV(n=n, alpha=alpha, nu=nu, dt=dt)
energy, dx = problem.energy(), problem.cell_size
t, t_long = grid(t_train, dt), grid(max(t_train, t_predict), dt)
long_run = problem.solve(t_long, mu)
states = long_run[:, : t.size]
H = dx * energy(states)

# %% tags=["fold"]
fig, (left, middle, right) = plots.panels(3)
plots.space_time(problem.x, t, states, ax=left)
plots.history(t, {"full model": H}, r"energy $\Delta x\,H$", ax=middle)
plots.drift(t, {"full model": H}, ax=right)
study.figure(
    fig,
    8,
    caption="The full KdV model: a soliton goes once around the interval. Its energy is "
    "constant, and drifts only by round-off.",
)

# %% [markdown]
# The soliton travels at speed 2, once around the interval. No few fixed shapes add up to a
# travelling pulse, so expect a linear basis to need many modes.

# %% tags=["fold"]
study.claim(
    "kdv-energy",
    8,
    says="The full model keeps its energy, near −1.13.",
    measured=f"Δx·H = {H[0]:.6f}.",
    holds=abs(H[0] + 1.13) < 0.005 and drift(H) < CONSTANT,
    detail=f"Relative drift {drift(H):.0e}.",
)

# %% [markdown]
# The paper prints $H$ without the $1/\Delta x^2$ of its second term. Its value −1.13 shows that
# the factor was meant:

# %%
y = states[:, 0]
as_printed = np.sum(alpha / 6 * y**3 - nu / 2 * (np.roll(y, -1) - y) ** 2)
print(f"Δx·H is {H[0]:.4f} with the factor, and {dx * as_printed:.4f} without.")

# %% [markdown]
# ## Where the error comes from (figure 9)
#
# Over $N$ steps the paper measures three squared errors:
#
# $$\mathcal E = \Delta x\,\Delta t \sum_{j=1}^N \|y^j - \Phi y_r^j\|^2, \qquad
# \mathcal E_\text{proj} = \Delta x\,\Delta t \sum_{j=1}^N \|y^j - \Phi\Phi^\top y^j\|^2,$$
#
# $$\mathcal E_\text{opt} = \Delta x\,\Delta t \sum_{j=1}^N
# \|\Phi^\top \mathcal D_t y^j - D_r \Phi^\top \nabla H(y^j)\|^2.$$
#
# The first is the model's error, the second the least that the basis allows, and the third the
# residual of the fit to the finite differences $\mathcal D_t y$. One basis and one projection of
# the snapshots serve every rank.


# %%
def learn(data, r):
    return gpo.fit(data, rank=r, structure="conservative", method="paper", check=False)


def intrusive(data, r):
    return gpo.galerkin(problem.operator, energy, data.basis.truncate(r))


# %%
t_fine = grid(t_train, fine_dt)
fine = states if fine_dt == dt else gpo.KdV(n, alpha, nu, fine_dt).solve(t_fine, mu)
data = gpo.project(fine, t_fine, energy, gpo.pod(fine, max(ranks)))

rows = []
for r in gpo.progress(ranks, "Ranks"):
    e, g = (gpo.error_measures(make(data, r), data, dx) for make in (learn, intrusive))
    rows.append((r, e.approximation, e.projection, e.optimization, g.approximation))
r, E, E_proj, E_opt, E_spg = np.array(sorted(rows)).T

# %% tags=["fold"]
fig, (left, right) = plots.panels(2)
plots.against_rank(r, {"GP-OpInf": E, "projection": E_proj, "optimization": E_opt}, ax=left)
plots.against_rank(r, {"GP-OpInf": E, "SP-G": E_spg}, ax=right)
study.figure(
    fig,
    9,
    caption="The KdV error against the rank, beside its two sources (left) and the intrusive "
    "model (right). The finite differences set the plateau.",
)

# %% [markdown]
# At low rank the basis sets the error, and knowing $D$ gains SP-G nothing. Then GP-OpInf levels
# off, because its derivatives are central differences while the snapshots came from AVF steps.
# The mismatch is $O(\Delta t^2)$, so the plateau of $\mathcal E$ falls as $\Delta t^4$.
# [Beyond the paper](07_beyond_the_paper.ipynb) removes it.

# %% tags=["fold"]
falls, plateau = np.all(np.diff(E[r <= 80]) < 0), E[r >= 80]
study.claim(
    "kdv-plateau",
    9,
    says="The error falls monotonically up to r = 80 and then levels off; the projection error "
    "keeps falling.",
    measured=f"E ends at {E[-1]:.1e}.",
    holds=falls and np.all(plateau < SAME * E[-1]) and np.all(np.diff(E_proj[r <= 170]) < 0),
    detail=f"The projection error ends at {E_proj[-1]:.0e}.",
)

# %% tags=["fold"]
low, high = (E / E_spg)[r < 70], (E / E_spg)[r >= 70]
study.claim(
    "kdv-against-spg",
    9,
    says="GP-OpInf has the same accuracy as SP-G for r < 70, and SP-G is better beyond.",
    measured=f"For r < 70, E is at most {low.max(initial=0):.1f} times SP-G's.",
    holds=np.all(low < SAME) and np.all(high > 1),
    needs_paper_scale=True,  # the rank at which they part depends on the step
)

# %% [markdown]
# ## Beyond the training interval (figure 10)
#
# The models now run for twice as long as the snapshots that they were learned from.

# %%
basis = gpo.pod(states, max(prediction_ranks))
data = gpo.project(states, t, energy, basis)
future = gpo.project(long_run, t_long, energy, basis)

errors, energies = {}, {}
for r in gpo.progress(sorted(prediction_ranks), "Ranks"):
    rom = learn(data, r)
    error = errors[f"r = {r}"] = gpo.error_measures(rom, future, dx).history
    reached = t_long[np.isfinite(error)]  # this H is indefinite, so a model could blow up
    H_r = dx * rom.reduced_energy(rom.simulate(states[:, 0], reached))
    energies[f"r = {r}"] = np.append(H_r, [np.inf] * (t_long.size - reached.size))

# %% tags=["fold"]
fig, (left, middle, right) = plots.panels(3)
plots.history(t_long, errors, "squared error", log=True, training_end=t_train, ax=left)
curves = {"full model": dx * energy(long_run), **energies}
plots.history(t_long, curves, r"energy $\Delta x\,H$", training_end=t_train, ax=middle)
plots.drift(t_long, curves, training_end=t_train, ax=right)
study.figure(
    fig,
    10,
    caption="KdV models run twice as long as their snapshots. Even the poor ones keep their "
    "energy to round-off, at the value of the projected initial state.",
)

# %% [markdown]
# Nothing happens at the dashed line: the soliton has gone round once, and meets only states that
# the basis has seen. Even the poor models keep their energy, because that follows from
# $D_r = -D_r^\top$ alone. Its value is that of the projected initial state.

# %% tags=["fold"]
worst_drift = max(map(drift, energies.values()))
gaps = np.array([abs(H_r[0] / H[0] - 1) for H_r in energies.values()])
study.claim(
    "kdv-reduced-energy",
    10,
    says="Each reduced energy is constant, and they approach the full model's as r grows.",
    measured=f"The gap goes from {gaps[0]:.0%} to {gaps[-1]:.0e} of the energy.",
    holds=worst_drift < CONSTANT and np.all(np.diff(gaps) < 0),
    detail=f"Largest relative drift {worst_drift:.0e}.",
)

# %% tags=["fold"]
growth = np.array([e[t.size - 1 :].mean() / e[: t.size].mean() for e in errors.values()])
study.claim(
    "kdv-prediction",
    10,
    says="The errors grow gradually with time.",
    measured=f"After training, the mean squared error is {growth.min():.1f} to {growth.max():.1f} "
    "times as large as before.",
    holds=np.all((growth > 1) & (growth < CLOSE)),
)

# %% [markdown]
# ## Pulses that the model has never seen (figure 11)
#
# A wider pulse breaks up into several solitons. One basis and one operator are now learned from
# runs with $\mu$ across $[1, 5]$, and tried on three other values.

# %%
problem = gpo.KdV(n=parametric_n, alpha=alpha, nu=nu, dt=dt)
energy, dx = problem.energy(), problem.cell_size
runs = [problem.solve(t, m) for m in gpo.progress(train_mus, "Training runs")]
basis = gpo.pod(runs, max(rank, *parametric_ranks))
data = gpo.project(runs, t, energy, basis)
solutions = {m: problem.solve(t, m) for m in gpo.progress(test_mus, "Test runs")}
tests = {m: gpo.project(full, t, energy, basis) for m, full in solutions.items()}

# %%
r, curves = np.sort(parametric_ranks), {}
for name, make in ("GP-OpInf", learn), ("SP-G", intrusive):
    for rom in gpo.progress((make(data, size) for size in r), name, r.size):
        for m, test in tests.items():
            error = gpo.error_measures(rom, test, dx).approximation
            curves.setdefault(f"{name}, μ = {m}", []).append(error)

# %% tags=["fold"]
rom, shown = learn(data, rank), t_train * np.array([0.25, 0.6, 1])
fig, (first, *others) = plots.panels(1 + len(test_mus), height=4.8)
plots.against_rank(r, curves, ax=first)
for ax, (m, full) in zip(others, solutions.items(), strict=True):
    reduced, title = rom.predict(full[:, 0], t), f"μ = {m}, r = {rank}"
    plots.profiles(problem.x, t, full, reduced, shown, difference=True, title=title, ax=ax)
study.figure(
    fig,
    11,
    caption="One KdV model, tried on three pulses that it never saw: its error against the "
    "rank, and its profiles with their difference from the full model's. The solitons "
    "have the right shape, slightly out of place.",
)

# %% [markdown]
# The solitons appear in the right number and shape, but drift a little out of place, and a small
# shift of a sharp pulse is a large error. SP-G does no better at this rank: the limit is the
# basis, and not the learning.

# %% tags=["fold"]
ratio = np.array([np.divide(curves[f"GP-OpInf, μ = {m}"], curves[f"SP-G, μ = {m}"]) for m in tests])
study.claim(
    "kdv-parametric",
    11,
    says="At unseen parameters GP-OpInf is close to SP-G for r ≤ 50, and falls behind as r grows.",
    measured=f"For r ≤ 50, E is at most {ratio[:, r <= 50].max(initial=0):.1f} times SP-G's.",
    holds=np.all(ratio[:, r <= 50] < CLOSE) and np.all(ratio[:, -1] > SAME),
)

# %% tags=["fold"]
relative = np.array([gpo.error_measures(rom, test).relative for test in tests.values()])
study.claim(
    "kdv-profiles",
    11,
    says="At r = 40 the reduced solutions are accurate at all three parameters.",
    measured="Relative errors " + ", ".join(f"{e:.1%}" for e in relative) + ".",
    holds=np.all(relative < ACCURATE),
    cause="threshold",
)
study.record(plateau=E[-1], unseen_error=relative.max(), energy_drift=worst_drift)

# %% [markdown]
# ## Explore
#
# In JupyterLab, the cell below gives sliders for the rank, the parameter and the time. *Matched*
# is this package's default method. Raise the rank and watch the ripples go.

# %%
gpo.explore(problem, t, solutions, data, ranks=[*parametric_ranks[:4], rank])
