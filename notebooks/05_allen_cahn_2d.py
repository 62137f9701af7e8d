# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # The Allen–Cahn equation on a square
#
# *Can a few dozen modes follow a moving interface, from a shape that they have never seen?*
# This notebook remakes the paper's figures 19 to 21, runs two tests that the paper only describes,
# and then frees the reduced model from the grid.
#
# On the periodic square $[-\tfrac12, \tfrac12]^2$,
#
# $$u_t = \epsilon^2 \Delta u + u - u^3 = -\frac{\delta \mathcal H}{\delta u}, \qquad
# \mathcal H = \int \left(\frac{\epsilon^2}{2} |\nabla u|^2 - \frac{u^2}{2} + \frac{u^4}{4}\right)
# dx \, dy.$$
#
# At first $u \approx 1$ in two overlapping discs of radius $0.2$, with centres at
# $\pm 0.2 \, (0.7 - \mu, -\mu)$, and $u \approx -1$ outside them. The method is that used
# [on the line](04_allen_cahn_1d.ipynb): **GP-OpInf** learns an operator with
# $D_r + D_r^\top \preceq 0$, and **SP-G** projects the true one, $D = -I$.
#
# The quick scale keeps the paper's grid. It tries fewer ranks, takes the error terms at the step
# 0.01 in place of 0.0025, draws figures 19 to 21 at the step 0.04 in place of 0.01, and trains on
# eight parameters in place of fifteen.

# %% tags=["parameters"]
scale = "quick"  # or "paper"
out = None  # folder for figures, tables and claims; None keeps nothing
n = 64  # grid points along each side
epsilon = 0.02  # width of the interface
mu = 0.0  # places the discs, in the tests with one trajectory
dt = 0.01
t_full = 100  # figure 19 goes on to here
t_end = 20  # and the reduced models to here
t_train = 12  # the snapshots of one trajectory end here
fine_dt = None  # the step for the error terms; None: by scale
ranks = None  # for the error terms; None: by scale
prediction_ranks = [5, 10, 20, 40]
train_mus = None  # None: by scale
test_mus = [0.17, 0.38, 0.63]
parametric_ranks = None  # of figure 20; None: by scale
rank = 40  # of figure 21, and of the hyper-reduced model
hyper_reduction = 1e-3  # relative tolerance of the sampled potential
ridge = 1e-8  # for one trajectory; relative to the largest singular value of the gradients
cvxpy_rank = None  # CVXPY solves up to this rank, and the fast solver above; None: by scale

# %%
import numpy as np

import gpo_helpers as gpo
from gpo_helpers import plots

study = gpo.Study("allen_cahn_2d", globals())
fine_dt = study.pick(dt, 2.5e-3, fine_dt)
figure_dt = study.pick(max(dt, 0.04), dt)
ranks = np.array(study.pick([5, 10, 15, 20, 30], range(5, 41, 5), ranks))
train_mus = study.pick(np.linspace(0, 0.7, 8), np.linspace(0, 0.7, 15), train_mus)
parametric_ranks = np.array(study.pick([10, 20, 40], range(10, 81, 10), parametric_ranks))
cvxpy_rank = study.pick(20, 60, cvxpy_rank)

# %% [markdown]
# ## The full model


# %%
def grid(end, step):
    return np.linspace(0, end, round(end / step) + 1)


problem = gpo.AllenCahn2D(n, epsilon, figure_dt)
energy, area = problem.energy(), problem.cell_size
t = grid(t_full, figure_dt)
states = problem.solve(t, mu)
H = area * energy(states)

# %% tags=["fold"]
fig = plots.fields(t, {"$u$": states}, t_full * np.array([0, 0.2, 0.4, 0.8, 1]))
study.figure(
    fig,
    19,
    caption="The full Allen–Cahn model on a square: two discs merge, round off, shrink and vanish.",
)
fig = plots.history(t, {"full model": H}, r"energy $\Delta x \, \Delta y \, H$")
study.figure(
    fig,
    "19b",
    caption="The energy of that run falls until the discs have gone, and then rests at −1/4.",
)

# %% [markdown]
# The interface moves with its curvature. The discs merge, round off, shrink and vanish, and the
# energy comes to rest at $-\tfrac14$, that of $u = -1$. From then on it changes only by round-off.

# %% tags=["fold"]
ROUND_OFF = 1e-13  # a change in the energy below this is no rise
rises = np.sum(np.diff(H) > ROUND_OFF)
study.claim(
    "ac2d-energy",
    "19b",
    says="The energy of the full model falls with time.",
    measured=f"It goes from {H[0]:.5f} to {H[-1]:.5f}, and rises in {rises} steps.",
    holds=rises == 0 and H[-1] < H[0],
)

# %% [markdown]
# ## One trajectory: error terms and prediction in time
#
# The paper reports that these two tests behave as on the line, but gives no settings. We keep the
# proportions of the 1D tests: the snapshots cover three fifths of the prediction, and the error
# terms use a quarter of the step. We also keep their ridge and words: *the same* and *level*
# mean within a factor of 2, and *accurate* a relative error under 1%.

# %%
CHANGE = f"A ridge of {ridge:g}, because the gradients are numerically singular at high ranks."
paper = {"structure": "dissipative", "method": "paper", "check": False}


def learn(data, r, ridge=0):
    solver = "cvxpy" if r <= cvxpy_rank else None
    return gpo.fit(data, rank=r, ridge=ridge, solver=solver, **paper)


def project_operator(data, r):
    return gpo.galerkin(problem.operator, energy, data.basis.truncate(r))


# %%
t, t_fine, k = grid(t_end, dt), grid(t_train, fine_dt), round(t_train / dt) + 1
single = gpo.AllenCahn2D(n, epsilon, dt)
states = single.solve(t, mu)
H = area * energy(states)
snapshots = states[:, :k] if fine_dt == dt else single.solve(t_fine, mu)
fine = gpo.project(snapshots, t_fine, energy, gpo.pod(snapshots, ranks.max()))

# %%
models = [learn(fine, r, ridge) for r in gpo.progress(ranks, "Ranks")]
measures = [gpo.error_measures(model, fine, area) for model in models]
E, E_proj, E_opt = np.array([(e.approximation, e.projection, e.optimization) for e in measures]).T
intrusive = [project_operator(fine, r) for r in ranks]
E_spg = np.array([gpo.error_measures(model, fine, area).approximation for model in intrusive])

# %% tags=["fold"]
fig, (left, right) = plots.panels(2)
plots.against_rank(ranks, {"GP-OpInf": E, "projection": E_proj, "optimization": E_opt}, ax=left)
plots.against_rank(ranks, {"GP-OpInf": E, "SP-G": E_spg}, ax=right)
study.figure(
    fig,
    "error_terms",
    caption="One run on the square: the error against the rank, beside its two sources (left) "
    "and the intrusive model (right).",
)

# %% tags=["fold"]
same, last = E / E_spg < 2, slice(-3, None)
study.claim(
    "ac2d-error-terms",
    "text",
    says="As in 1D, the error follows that of SP-G at low ranks, and then reaches a plateau.",
    measured=f"The errors are the same at ranks {ranks[same].tolist()}; the last is {E[-1]:.0e}.",
    holds=same[0] and not same[last].any() and E[last].max() < 2 * E[last].min(),
    change=CHANGE,
)

# %% [markdown]
# Now the models see the snapshots up to `t_train`, and run on to `t_end`.

# %%
basis = gpo.pod(states[:, :k], max(prediction_ranks))
data, whole = (gpo.project(states[:, :j], t[:j], energy, basis) for j in (k, t.size))
models = {f"r = {r}": learn(data, r, ridge) for r in gpo.progress(prediction_ranks, "Ranks")}
history = {name: gpo.error_measures(model, whole, area).history for name, model in models.items()}
paths = {name: model.simulate(states[:, 0], t) for name, model in models.items()}
energies = {name: area * models[name].reduced_energy(path) for name, path in paths.items()}

# %% tags=["fold"]
fig, (left, middle, right) = plots.panels(3)
later = {name: error[1:] for name, error in history.items()}  # the first can be round-off
plots.history(t[1:], later, "squared error", log=True, training_end=t_train, ax=left)
plots.history(t, {"full model": H} | energies, "energy", training_end=t_train, ax=middle)
gaps = {name: abs(H_r - H)[1:] for name, H_r in energies.items()}
plots.history(t[1:], gaps, "gap to the full energy", log=True, training_end=t_train, ax=right)
study.figure(
    fig,
    "prediction",
    caption="Models on the square, run beyond their snapshots. The interface soon leaves the "
    "basis and the error grows, but the energy still falls.",
)

# %% [markdown]
# The interface soon moves to where no snapshot had it, and a linear basis cannot follow. The energy
# still falls.

# %% tags=["fold"]
squares = area * np.sum(states**2, axis=0)
inside = np.sqrt([e[:k].sum() / squares[:k].sum() for e in history.values()])
beyond = np.sqrt([e[k:].sum() / squares[k:].sum() for e in history.values()])
rises = sum(np.sum(np.diff(values) > ROUND_OFF) for values in energies.values())
study.claim(
    "ac2d-prediction",
    "text",
    says="As in 1D, the models lose accuracy after the training interval, and their energy falls.",
    measured=f"Relative errors reach {inside.max():.0e} on it and {beyond.max():.0e} after; "
    f"the energy rises in {rises} steps.",
    holds=inside.max() < 0.01 and np.all(beyond > 2 * inside) and rises == 0,
    change=CHANGE,
)

# %% [markdown]
# ## Unseen parameters
#
# One model now learns from several placements $\mu$ of the discs, and is tested at three others.
# These richer data need no ridge.

# %%
t = grid(t_end, figure_dt)
runs = [problem.solve(t, value) for value in gpo.progress(train_mus, "Training runs")]
family = gpo.project(runs, t, energy, gpo.pod(runs, max(*parametric_ranks, rank)))
del runs  # the projection holds all that the fits need
solutions = {value: problem.solve(t, value) for value in gpo.progress(test_mus, "Test runs")}
tests = {value: gpo.project(Y, t, energy, family.basis) for value, Y in solutions.items()}

# %%
errors, terms = {}, {}
for name, make in {"SP-G": project_operator, "GP-OpInf": learn}.items():
    models = [make(family, r) for r in gpo.progress(parametric_ranks, name)]
    for value, test in tests.items():
        measures = [gpo.error_measures(model, test, area) for model in models]
        errors[f"{name}, μ = {value}"] = [e.approximation for e in measures]
        if name == "GP-OpInf":
            terms[f"projection, μ = {value}"] = [e.projection for e in measures]
            terms[f"optimization, μ = {value}"] = [e.optimization for e in measures]
projected, learned = np.reshape(list(errors.values()), (2, len(tests), -1))
ratio = learned / projected

# %% tags=["fold"]
gaps = {f"GP-OpInf, μ = {value}": abs(row - 1) for value, row in zip(tests, ratio, strict=True)}
fig, (left, middle, right) = plots.panels(3)
plots.against_rank(parametric_ranks, errors, ax=left)
plots.against_rank(parametric_ranks, gaps, "relative gap to SP-G's error", ax=middle)
plots.against_rank(parametric_ranks, dict(sorted(terms.items())), ax=right)
study.figure(
    fig,
    20,
    caption="One model on the square, at three unseen placements of the discs. Its error hides "
    "that of the intrusive model (left; their gap in the middle), because the basis "
    "alone sets both (right).",
)

# %% [markdown]
# The curves of the two methods coincide, so the middle panel shows their gap. The fit's residual is
# far below what the basis misses, and the basis alone sets the error. We read *far* as a factor
# of 10.

# %% tags=["fold"]
study.claim(
    "ac2d-parametric",
    20,
    says="The error is close to that of SP-G at every rank and test parameter.",
    measured=f"It is at most {ratio.max():.1f} times that of SP-G.",
    holds=ratio.max() < 2,
    detail=f"Between {ratio.min():.4f} and {ratio.max():.4f}.",
)

# %% tags=["fold"]
share = np.max(np.divide(list(terms.values())[1::2], list(terms.values())[::2]))
study.claim(
    "ac2d-optimization",
    20,
    says="The optimization error is far below the projection error.",
    measured=f"It is at most {share:.0e} of it.",
    holds=share < 0.1,
)

# %%
rom, rows, times = learn(family, rank), {}, np.linspace(0, t_end, 5)
for value, Y in solutions.items():
    prediction = rom.predict(Y[:, 0], times)
    exact = Y[:, np.round(times / t[1]).astype(int)]
    rows |= {f"$u$, μ = {value}": prediction, f"error, μ = {value}": abs(exact - prediction)}

# %% tags=["fold"]
study.figure(
    plots.fields(times, rows, times),
    21,
    caption="Predictions for three unseen placements of the discs, each above its error, which "
    "sits on the interface.",
)

# %% [markdown]
# The error sits on the interface.

# %% tags=["fold"]
relative = np.array([gpo.error_measures(rom, test).relative for test in tests.values()])
study.claim(
    "ac2d-fields",
    21,
    says="The model of rank 40 is accurate at all three test parameters.",
    measured=f"The relative errors are {', '.join(f'{e:.1e}' for e in relative)}.",
    holds=relative.max() < 0.01,
)

# %% [markdown]
# ## Leaving the grid behind
#
# Each reduced step still sums the potential $f(u) = u^4/4 - u^2/2$ over all $n^2$ points.
# Hyper-reduction replaces that sum by $\sum_{i \in S} w_i f(u_i)$, over a few points with positive
# weights. It samples the energy and not its gradient, so the model is still a gradient system, and
# its energy still cannot rise.

# %%
sampled = gpo.fit(family, rank=rank, ridge=0, hyper_reduction=hyper_reduction, **paper)
points, (value, Y) = sampled.cubature.points, next(iter(solutions.items()))
pair = {"GP-OpInf": rom, "GP-OpInf, hyper-reduced": sampled}
history = {name: gpo.error_measures(m, tests[value], area).history for name, m in pair.items()}

# %% tags=["fold"]
x, x_sampled = (model.simulate(Y[:, 0], t) for model in pair.values())
history["between the two"] = area * np.sum((x - x_sampled) ** 2, axis=0)
later = {name: error[1:] for name, error in history.items()}  # the two start together
fig, (left, right) = plots.panels(2)
left.scatter(problem.x[points % n], problem.x[points // n], s=6, color="black")
left.set(xlabel="$x$", ylabel="$y$", xlim=(-0.5, 0.5), ylim=(-0.5, 0.5), aspect="equal")
left.set_title("sampled points", fontsize="medium")
plots.history(t[1:], later, "squared error", log=True, title=f"μ = {value}", ax=right)
study.figure(
    fig,
    "hyper_reduction",
    caption="The points at which a hyper-reduced model sums its potential (left). It differs "
    "from the model that uses all points by far less than either errs (right).",
)

# %% [markdown]
# The points gather where the interfaces of the training runs pass. The two errors coincide, and the
# two models are much nearer to each other than to the full one.

# %% tags=["fold"]
growth = np.max([gpo.error_measures(sampled, test).relative for test in tests.values()] / relative)
rises = np.sum(np.diff(area * sampled.reduced_energy(sampled.simulate(Y[:, 0], t))) > ROUND_OFF)
few = len(points) < n**2 / 5  # near ties decide which points are chosen, and how many
study.finding(
    "ac2d-hyper-reduction",
    "hyper_reduction",
    says="Under a fifth of the points give an error within 10% of the exact model's.",
    measured=f"With {'under' if few else 'over'} a fifth of the points the error is {growth:.1f} "
    f"times as large, and the sampled energy rises in {rises} steps.",
    holds=few and growth < 1.1 and rises == 0,
    detail=f"{len(points)} of {n**2} points; the error is at most {growth:.3f} times as large.",
)
study.record(parametric_error=relative.max(), sampled_points=len(points), error_growth=growth)

# %% [markdown]
# ## Explore
#
# Lower the rank, and watch the interface blur.

# %%
gpo.explore(problem, t, solutions, family, ranks=parametric_ranks)
