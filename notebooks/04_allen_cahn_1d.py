# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # The Allen–Cahn equation on a line
#
# *Can a model learned from snapshots be made to lose energy, whatever it is asked to predict?*
# This notebook remakes the paper's figures 15 to 18.
#
# On the periodic interval $[-1, 1]$,
#
# $$u_t = \epsilon^2 u_{xx} + u - u^3 = -\frac{\delta \mathcal H}{\delta u}, \qquad
# \mathcal H = \int \left(\frac{\epsilon^2}{2} u_x^2 - \frac{u^2}{2} + \frac{u^4}{4}\right) dx,
# \qquad u(x, 0) = \mu x^2 \sin 2 \pi x.$$
#
# On a grid this is $\dot y = D \nabla H(y)$ with $D = -I$. **GP-OpInf** is not told $D$. From the
# reduced gradients $F$ and time derivatives $Z$ of the snapshots, it solves
#
# $$\min_{D_r} \|Z - D_r F\|^2 \quad \text{subject to} \quad D_r + D_r^\top \preceq 0.$$
#
# Then $\dot H = \nabla H_r^\top D_r \nabla H_r \le 0$ along every reduced solution. Its yardstick,
# **SP-G**, projects the true $D$.
#
# The quick scale keeps the paper's grid. It tries fewer ranks, draws figure 16 at the step 0.001 in
# place of 0.00025, and trains figure 18 on five parameters in place of ten.

# %% tags=["parameters"]
scale = "quick"  # or "paper"
out = None  # folder for figures, tables and claims; None keeps nothing
n = 2000  # grid points
epsilon = 0.01  # width of the interfaces
mu = 1.0  # amplitude of the initial state
dt = 1e-3
t_train = 3  # the snapshots end here
t_predict = 5  # figures 15 and 17 go on to here
fine_dt = None  # the step of figure 16; None: by scale
ranks = None  # of figure 16; None: by scale
prediction_ranks = [10, 20, 40, 80]  # of figure 17
train_mus = None  # None: by scale
test_mus = [0.34, 0.96, 1.87]
parametric_ranks = None  # of figure 18; None: by scale
rank = 30  # of the profiles in figure 18, and of the comparison of solvers
ridge = 1e-8  # relative to the largest singular value of F
cvxpy_rank = None  # CVXPY solves up to this rank, and the fast solver above; None: by scale

# %%
import numpy as np

import gpo_helpers as gpo
from gpo_helpers import plots

study = gpo.Study("allen_cahn_1d", globals())
fine_dt = study.pick(dt, 2.5e-4, fine_dt)
ranks = np.array(study.pick([5, 10, 15, 20, 25, 30], range(5, 41, 5), ranks))
train_mus = study.pick(np.linspace(0.2, 2, 5), np.linspace(0.2, 2, 10), train_mus)
parametric_ranks = np.array(study.pick([10, 20, 30, 40, 50], range(5, 61, 5), parametric_ranks))
cvxpy_rank = study.pick(30, 60, cvxpy_rank)

# %% [markdown]
# ## The full model
#
# Each time step is the average vector field (AVF) rule, which keeps the energy law at any step.

# %%
problem = gpo.AllenCahn1D(n, epsilon, dt)
energy, dx = problem.energy(), problem.cell_size
t = np.linspace(0, t_predict, round(t_predict / dt) + 1)
states = problem.solve(t, mu)
H = dx * energy(states)

# %% tags=["fold"]
fig, (left, right) = plots.panels(2)
plots.space_time(problem.x, t, states, ax=left)
plots.history(t, {"full model": H}, r"energy $\Delta x \, H$", ax=right)
study.figure(
    fig,
    15,
    caption="The full Allen–Cahn model on a line: a small wave grows into plateaus at ±1, while "
    "the energy falls.",
)

# %% tags=["fold"]
rises = np.sum(np.diff(H) >= 0)
study.claim(
    "ac1d-energy",
    15,
    says="The energy of the full model falls with time.",
    measured=f"It goes from {H[0]:.5f} to {H[-1]:.5f}, and rises in {rises} steps.",
    holds=rises == 0,
)

# %% [markdown]
# The small initial wave grows into plateaus at $u = \pm 1$, with thin interfaces between them.
#
# ## The constraint, and three ways to meet it
#
# The paper's barrier asks only that the eigenvalues of $D_r$ be negative. That is too little for a
# matrix that is not symmetric, so we constrain $D_r + D_r^\top$. Here is a counterexample.

# %%
D, gradient = np.array([[-1, 10], [0, -1]]), np.array([1, 1])
eigenvalues, rate = np.linalg.eigvals(D).real, gradient @ D @ gradient

# %% tags=["fold"]
study.claim(
    "ac1d-eigenvalues",
    "text",
    says="An operator whose eigenvalues are negative makes the energy fall.",
    measured=f"The eigenvalues are {eigenvalues.tolist()}, yet dH/dt = {rate} where ∇H = (1, 1).",
    holds=rate <= 0,
    cause="error",
)

# %% [markdown]
# The paper solves the semidefinite program with MOSEK through CVXPY, and describes a barrier
# descent in its appendix. We use CVXPY with the open-source solver Clarabel. Its time grows like
# $r^6$, so above `cvxpy_rank` the helper's fast solver takes over. Do the three agree?

# %%
k = round(t_train / dt) + 1  # the training snapshots are the first k
basis = gpo.pod(states[:, :k], max(*prediction_ranks, rank))
data = gpo.project(states[:, :k], t[:k], energy, basis)
F, Z = data.truncate(rank).pairs("paper")

solvers = {"CVXPY": "cvxpy", "barrier descent": "barrier", "fast": None}
operators = [gpo.infer(F, Z, "dissipative", ridge=ridge, solver=s) for s in solvers.values()]
weight = (ridge * np.linalg.norm(F, 2)) ** 2
costs = np.array([np.sum((Z - D @ F) ** 2) + weight * np.sum(D**2) for D in operators])
highest = [np.linalg.eigvalsh(D + D.T)[-1] for D in operators]

# %% tags=["fold"]
study.table({"solver": solvers, "cost / ‖Z‖²": costs / np.sum(Z**2)}, digits=3)
study.finding(
    "ac1d-solvers",
    None,
    says="CVXPY, the barrier descent and the fast solver reach the same minimum, to 1e-6.",
    measured=f"At rank {rank} the least cost is {costs.min() / np.sum(Z**2):.2e} ‖Z‖².",
    holds=np.ptp(costs) < 1e-6 * costs.min() and max(highest) < 1e-12,
    detail=f"Spread {np.ptp(costs) / costs.min():.0e}; λ(D + Dᵀ) ≤ {max(highest):.0e}.",
)

# %% [markdown]
# ## Where $F$ is numerically singular
#
# The solution is so smooth that the singular values of $F$ soon reach round-off. The exact
# minimiser then uses those faint directions to fit the error of the finite differences. A ridge
# adds $(\text{ridge} \cdot \|F\|_2)^2 \|D_r\|^2$ to the cost, and stops that. The true operator has
# norm 1.

# %%
paper = {"structure": "dissipative", "method": "paper", "check": False}
norms, errors = {}, {}
for label, value in {"GP-OpInf": ridge, "GP-OpInf, no ridge": 0}.items():
    models = [gpo.fit(data, rank=r, ridge=value, **paper) for r in prediction_ranks]
    norms[label] = [np.linalg.norm(model.operator, 2) for model in models]
    errors[label] = [gpo.error_measures(model, data, dx).approximation for model in models]
conditions = [np.linalg.cond(data.truncate(r).pairs("paper")[0]) for r in prediction_ranks]

# %% tags=["fold"]
fig, (left, middle, right) = plots.panels(3)
plots.against_rank(prediction_ranks, {"F": conditions}, "condition number of $F$", ax=left)
plots.against_rank(prediction_ranks, norms, r"$\|D_r\|_2$", ax=middle)
plots.against_rank(prediction_ranks, errors, "squared error $E$", ax=right)
study.figure(
    fig,
    "ridge",
    caption="The gradients of one smooth run become singular as the rank grows (left). Without "
    "a ridge the operator then grows, and the error with it.",
)

# %% [markdown]
# Without the ridge, more modes make the model worse. With it, the low ranks are unchanged and the
# high ones stay accurate. The paper mentions no ridge, so the claims that use it state it as a
# change.

# %%
CHANGE = f"A ridge of {ridge:g}, because F is numerically singular at high ranks."


def learn(data, r, ridge=ridge):
    solver = "cvxpy" if r <= cvxpy_rank else None
    return gpo.fit(data, rank=r, ridge=ridge, solver=solver, **paper)


def project_operator(data, r):
    return gpo.galerkin(problem.operator, energy, data.basis.truncate(r))


# %% [markdown]
# ## What limits the accuracy?
#
# Figure 16 sets the model's squared error $E$ beside two of its sources. The *projection* error is
# what the basis misses, and the *optimization* error is the residual of the fit. A ridge would
# raise that residual, and these ranks can do without one, so this test has none.

# %%
t_fine = np.linspace(0, t_train, round(t_train / fine_dt) + 1)
snapshots = states[:, :k] if fine_dt == dt else problem.solve(t_fine, mu)
fine = gpo.project(snapshots, t_fine, energy, gpo.pod(snapshots, ranks.max()))

models = [learn(fine, r, ridge=0) for r in gpo.progress(ranks, "Ranks")]
measures = [gpo.error_measures(model, fine, dx) for model in models]
E, E_proj, E_opt = np.array([(e.approximation, e.projection, e.optimization) for e in measures]).T
intrusive = [project_operator(fine, r) for r in ranks]
E_spg = np.array([gpo.error_measures(model, fine, dx).approximation for model in intrusive])

# %% tags=["fold"]
fig, (left, right) = plots.panels(2)
plots.against_rank(ranks, {"GP-OpInf": E, "projection": E_proj, "optimization": E_opt}, ax=left)
plots.against_rank(ranks, {"GP-OpInf": E, "SP-G": E_spg}, ax=right)
study.figure(
    fig,
    16,
    caption="The Allen–Cahn error against the rank, beside its two sources (left) and the "
    "intrusive model (right). The finite differences set the plateau.",
)
columns = {"GP-OpInf": E, "SP-G": E_spg, "projection": E_proj, "optimization": E_opt}
study.table({"rank": ranks} | columns, floor=1e-20)

# %% [markdown]
# Once the basis is good enough, the error stops falling: the paper's finite differences do not
# match the AVF steps that made the snapshots. In the verdicts, *the same* and *level* mean within a
# factor of 2. The rank at which the two sources cross depends on the step, so that claim needs the
# paper's.

# %% tags=["fold"]
smaller, last = E_opt < E_proj, slice(-3, None)
study.claim(
    "ac1d-optimization",
    16,
    says="The optimization error is below the projection error up to rank 15, then above it.",
    measured=f"It is below at ranks {ranks[smaller].tolist()}.",
    holds=np.array_equal(smaller, ranks <= 15),
    needs_paper_scale=True,
    cause="round-off",
)

# %% tags=["fold"]
study.claim(
    "ac1d-optimization-plateau",
    16,
    says="At high ranks the optimization error levels off, above the projection error.",
    measured=f"At rank {ranks[-1]} it is {E_opt[-1]:.0e}.",
    holds=E_opt[last].max() < 2 * E_opt[last].min() and not smaller[last].any(),
)

# %% tags=["fold"]
falling = E / E[-1] > 2
study.claim(
    "ac1d-plateau",
    16,
    says="The error falls steadily with the rank, and then reaches a plateau.",
    measured=f"It falls from {E[0]:.1e} to a plateau at {E[-1]:.0e}.",
    holds=np.all(np.diff(E)[falling[:-1]] < 0) and E[last].max() < 2 * E[last].min(),
)

# %% tags=["fold"]
same = E / E_spg < 2
study.claim(
    "ac1d-galerkin",
    16,
    says="GP-OpInf is as accurate as SP-G at low ranks, and less accurate at high ones.",
    measured=f"The errors are the same at ranks {ranks[same].tolist()}.",
    holds=same[:2].all() and not same[last].any(),
)

# %% [markdown]
# ## Prediction in time
#
# The models of figure 17 see the snapshots up to `t_train`, and run on to `t_predict`.

# %%
whole = gpo.project(states, t, energy, basis)
models = {f"r = {r}": learn(data, r) for r in gpo.progress(prediction_ranks, "Ranks")}
history = {name: gpo.error_measures(model, whole, dx).history for name, model in models.items()}
paths = {name: model.simulate(states[:, 0], t) for name, model in models.items()}
energies = {name: dx * models[name].reduced_energy(path) for name, path in paths.items()}

# %% tags=["fold"]
fig, (left, middle, right) = plots.panels(3)
later = {name: error[1:] for name, error in history.items()}  # the first can be round-off
plots.history(t[1:], later, "squared error", log=True, training_end=t_train, ax=left)
plots.history(t, {"full model": H} | energies, r"$\Delta x \, H$", training_end=t_train, ax=middle)
gaps = {name: abs(H_r - H) for name, H_r in energies.items()}
plots.history(t, gaps, "gap to the full energy", log=True, training_end=t_train, ax=right)
study.figure(
    fig,
    17,
    caption="Allen–Cahn models run beyond their snapshots. The error grows once the interfaces "
    "sharpen, but every energy keeps falling, close to the full model's.",
)

# %% [markdown]
# After the dashed line the interfaces sharpen beyond anything in the basis, and the error grows at
# every rank. The energy keeps falling all the same. Here and below, *accurate* means a relative
# error under 1%.

# %% tags=["fold"]
squares = dx * np.sum(states**2, axis=0)
inside = np.sqrt([e[:k].sum() / squares[:k].sum() for e in history.values()])
beyond = np.sqrt([e[k:].sum() / squares[k:].sum() for e in history.values()])
study.claim(
    "ac1d-prediction",
    17,
    says="The models are accurate on the training interval, and lose accuracy after it.",
    measured=f"Relative errors reach {inside.max():.0e} on it, and {beyond.max():.0e} after it.",
    holds=inside.max() < 0.01 and np.all(beyond > 2 * inside),
    change=CHANGE,
)

# %% tags=["fold"]
rises = sum(np.sum(np.diff(values) > 0) for values in energies.values())
study.claim(
    "ac1d-reduced-energy",
    17,
    says="The energy of every reduced model falls, after the training interval too.",
    measured=f"It rises in {rises} of {len(models) * (t.size - 1)} steps.",
    holds=rises == 0,
    change=CHANGE,
)

# %% [markdown]
# ## Unseen parameters
#
# One model now learns from several amplitudes $\mu$, and is tested at three others. The paper's
# text calls $\mu$ the interface parameter here, but in its equations $\mu$ enters only the initial
# state. We follow the equations.

# %%
t = t[:k]
runs = [problem.solve(t, value) for value in gpo.progress(train_mus, "Training runs")]
family = gpo.project(runs, t, energy, gpo.pod(runs, max(*parametric_ranks, rank)))
solutions = {value: problem.solve(t, value) for value in gpo.progress(test_mus, "Test runs")}
tests = {value: gpo.project(Y, t, energy, family.basis) for value, Y in solutions.items()}

# %%
curves = {}
for name, make in {"GP-OpInf": learn, "SP-G": project_operator}.items():
    models = [make(family, r) for r in gpo.progress(parametric_ranks, name)]
    for value, test in tests.items():
        errors = [gpo.error_measures(model, test, dx).approximation for model in models]
        curves[f"{name}, μ = {value}"] = errors
learned, projected = np.reshape(list(curves.values()), (2, len(tests), -1))

# %% tags=["fold"]
rom = learn(family, rank)
fig, (first, *others) = plots.panels(1 + len(solutions), height=4.8)
plots.against_rank(parametric_ranks, curves, ax=first)
for ax, (value, Y) in zip(others, solutions.items(), strict=True):
    reduced, times = rom.predict(Y[:, 0], t), np.linspace(0, t_train, 4)
    plots.profiles(problem.x, t, Y, reduced, times, difference=True, title=f"μ = {value}", ax=ax)
study.figure(
    fig,
    18,
    caption="One Allen–Cahn model, tried on three amplitudes that it never saw: its error "
    "against the rank, and its profiles with their difference from the full model's.",
)

# %% [markdown]
# The reduced profiles lie on the full ones, so the strips show their difference. The plateau of
# figure 16 is back, at the height that the step `dt` sets. We read the paper's *around* as within
# a factor of 10, which the plateau narrowly misses.

# %% tags=["fold"]
ratio = (learned / projected)[:, parametric_ranks <= 30].max(initial=0)
study.claim(
    "ac1d-parametric",
    18,
    says="Up to rank 30, the error is close to that of SP-G at every test parameter.",
    measured=f"It is at most {ratio:.1f} times that of SP-G.",
    holds=ratio < 2,
    change=CHANGE,
)

# %% tags=["fold"]
plateau = learned[:, -1]
study.claim(
    "ac1d-parametric-plateau",
    18,
    says="At high ranks the error levels off around 1e-15.",
    measured=f"At rank {parametric_ranks[-1]} it is {', '.join(f'{e:.1e}' for e in plateau)}.",
    holds=np.all(learned[:, -2] < 2 * plateau) and abs(np.log10(plateau / 1e-15)).max() < 1,
    change=CHANGE,
    cause="threshold",
)

# %% tags=["fold"]
worst = max(gpo.error_measures(rom, test).relative for test in tests.values())
study.claim(
    "ac1d-profiles",
    18,
    says="The model of rank 30 is accurate at all three test parameters.",
    measured=f"The largest relative error is {worst:.0e}.",
    holds=worst < 0.01,
    change=CHANGE,
)
study.record(plateau=E[-1], prediction_error=beyond[-1], parametric_error=worst)

# %% [markdown]
# ## Explore
#
# Compare the paper's method with *matched* pairs, the helper's default, at the highest rank: the
# plateau goes. [Beyond the paper](07_beyond_the_paper.ipynb) explains why.

# %%
gpo.explore(problem, t, solutions, family, ranks=parametric_ranks)
