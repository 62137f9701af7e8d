# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # A vibrating steel plate
#
# *What can be learned from snapshots that are too far apart to be differentiated?*
# This notebook remakes the paper's figures 12 to 14, and runs the parametric test that the paper
# only describes.
#
# A plate of 20 × 20 × 3 cm is clamped along one side, and the opposite side is struck upwards.
# Finite elements turn linear elasticity into a system for displacement $u$ and momentum $v$:
#
# $$\begin{bmatrix} \dot u \\ \dot v \end{bmatrix} = \begin{bmatrix} 0 & I \\ -I & 0 \end{bmatrix}
# \nabla H, \qquad H = \tfrac12 u^\top K u + \tfrac12 v^\top M^{-1} v.$$
#
# The paper takes $K$ and $M$ from other authors. We assemble our own with scikit-fem, on the same
# grid of trilinear hexahedra. Each of $u$ and $v$ has its own basis of $r$ modes. Units are SI.
#
# The quick scale keeps the paper's grid and step. It tries half of the ranks. Its parametric test
# trains on two speeds in place of eleven, and tests on two in place of three.

# %% tags=["parameters"]
scale = "quick"  # or "paper"
out = None  # folder for figures, tables and claims; None keeps nothing
cells = [20, 20, 3]  # elements along x, y and z
young = 200e9  # Young's modulus
poisson = 0.25
density = 7800.0
mu = 100.0  # initial speed of the free side
dt = 1e-4
t_train = 0.02  # the snapshots end here
ranks = None  # None: by scale
rank = 40  # of the single models, and of the parametric test
train_mus = None  # None: by scale
test_mus = None  # None: by scale

# %%
import numpy as np

import gpo_helpers as gpo
from gpo_helpers import plots

study = gpo.Study("plate", globals())
ranks = np.array(study.pick(range(10, 61, 10), range(5, 61, 5), ranks))
train_mus = study.pick([80.0, 120.0], np.linspace(80, 120, 11), train_mus)
test_mus = study.pick([86.3, 117.2], [86.3, 103.7, 117.2], test_mus)

# %% [markdown]
# ## The full model (figure 12)
#
# The midpoint rule takes the steps, and keeps a quadratic energy exactly.

# %%
plate = gpo.Plate(tuple(cells), young, poisson, density, dt)
energy, n = plate.energy(), plate.x.size
t = np.linspace(0, t_train, round(t_train / dt) + 1)
states = plate.solve(t, mu)

# %% tags=["fold"]
fig = plots.deformed(plate.x, t, states[:n], t_train * np.array([0, 0.25, 0.625, 1]))
study.figure(
    fig,
    12,
    caption="A clamped steel plate at four times after a blow to its free side, coloured by its "
    "vertical displacement.",
)

# %%
H, frequencies = energy(states), plate.frequencies()
drift = np.ptp(H) / H[0]
print(f"{n} free unknowns in each of u and v, and H = {H[0]:.1f} J")
print(f"largest |u|: {abs(states[:n]).max():.2e} m, largest |v|: {abs(states[n:]).max():.2f} N s")
print("lowest frequencies:", ", ".join(f"{f:.0f}" for f in frequencies), "Hz")

# %% tags=["fold"]
study.finding(
    "plate-energy",
    12,
    says="The full model of the plate keeps its energy.",
    measured=f"The relative drift is {'below 1e-9' if drift < 1e-9 else f'{drift:.0e}'}.",
    holds=drift < 1e-9,
    detail=f"{drift:.1e}",
)

# %% [markdown]
# ## Three ways to learn the operator (figure 13)
#
# GP-OpInf fits a skew $D_r$ to pairs of a gradient and a time derivative. We try three sources
# for the pairs:
#
# 1. **Differences** of second order, which is what the paper states.
# 2. **Exact derivatives** $\dot y = D \nabla H(y)$. These need the full model's $D$, which
#    operator inference is meant to do without.
# 3. **Matched pairs**, this library's default: the slope between two snapshots, with the gradient
#    halfway between them. They need only the snapshots.
#
# The paper compares three solves of one Lyapunov equation: as it stands (V), with a small shift
# (P), and followed by taking the skew part (GP-OpInf itself).

# %%
basis = gpo.pod(states, max(*ranks, rank), blocks=2)
ddts = plate.operator @ energy.gradient(states)
differences = gpo.project(states, t, energy, basis)
exact = gpo.project(states, t, energy, basis, ddts)
solves = {"GP-OpInf": "paper", "GP-OpInf-V": "paper-v", "GP-OpInf-P": "paper-p"}


def measure(data, method):
    rom = gpo.fit(data, structure="conservative", method=method, check=False)
    return gpo.error_measures(rom, data, plate.cell_size)


# %%
by_differences, by_exact = {name: [] for name in solves}, {name: [] for name in solves}
matched, intrusive = [], []
for r in gpo.progress(ranks, "Ranks"):
    stated, changed = differences.truncate(r), exact.truncate(r)
    for name, method in solves.items():
        by_differences[name].append(measure(stated, method))
        by_exact[name].append(measure(changed, method))
    matched.append(measure(stated, "matched"))
    galerkin = gpo.galerkin(plate.operator, energy, changed.basis)
    intrusive.append(gpo.error_measures(galerkin, changed, plate.cell_size))


# %% [markdown]
# The error $\mathcal E$ is the paper's: a squared norm, integrated over the plate and over time.
# It is small here whatever the model does, so the figures also mark the error of predicting that
# the plate stays at rest.


# %%
def column(measures, name="approximation"):
    return np.array([getattr(measure, name) for measure in measures])


at_rest = plate.cell_size * dt * np.sum(states[:, 1:] ** 2)
stated, changed = ({k: column(v) for k, v in run.items()} for run in (by_differences, by_exact))

# %% tags=["fold"]
ours = {"matched": column(matched), "projection": column(matched, "projection")}
sheets = {"differences, as stated": stated, "exact derivatives": changed, "matched pairs": ours}
fig, axes = plots.panels(3)
for ax, (title, curves) in zip(axes, sheets.items(), strict=True):
    ax.axhline(at_rest, color="black", linestyle=":", linewidth=1, label="at rest")
    plots.against_rank(ranks, curves, r"$\mathcal{E}$", ceiling=1e-5, title=title, ax=ax)
axes[0].set_ylim(axes[1].get_ylim()[0], max(ax.get_ylim()[1] for ax in axes[:2]))
study.figure(
    fig,
    13,
    caption="The plate's error from three kinds of training pairs. Finite differences do no "
    "better than a plate at rest, exact derivatives give the paper's picture, and "
    "matched pairs reach round-off from the snapshots alone.",
)

# %% [markdown]
# With differences, no rank does better than a plate at rest. With exact derivatives the paper's
# picture appears: V and P, whose operators are not quite skew, blow up at high rank, and GP-OpInf
# does not. Matched pairs go on down to round-off.
#
# We take an error to be *small* if it is below $10^{-4}$ of that of a plate at rest, which is a
# relative error of 1%. At high rank the Lyapunov equation is singular to round-off, and its solver
# now and then lifts the error of a single rank a hundredfold or more. Which rank it hits differs
# between machines, so the verdicts take the median over the ranks.

# %% tags=["fold"]
small, high = 1e-4 * at_rest, ranks > min(35, ranks.max() - 1)
says = "Beyond r = 35 the errors of V and P grow uncontrollably, while GP-OpInf's stays small."


def judge(E):
    """GP-OpInf's median error at high rank, and the same in words."""
    median = np.median(E["GP-OpInf"][high])
    words = "is below 1%" if median < small else f"exceeds {1 if median < at_rest else 100}%"
    return median, words


def others_blow_up(E):
    """Round-off decides how far they get, and at which of the high ranks."""
    return all(E[name][high].max() > 100 * at_rest for name in ("GP-OpInf-V", "GP-OpInf-P"))


# %% tags=["fold"]
median, words = judge(stated)
study.claim(
    "plate-solves-stated",
    13,
    says=says,
    measured=f"With differences, GP-OpInf's median relative error {words}.",
    holds=median < small and others_blow_up(stated),
    detail=f"GP-OpInf: E up to {stated['GP-OpInf'][high].max():.1e}",
    cause="unstated",
)

# %% tags=["fold"]
(median, words), wild = judge(changed), others_blow_up(changed)
study.claim(
    "plate-solves-exact",
    13,
    says=says,
    measured=f"GP-OpInf's median relative error {words}; V and P "
    f"{'' if wild else 'do not '}blow up.",
    holds=wild and median < small,
    change="exact derivatives",
    detail=f"GP-OpInf: E up to {changed['GP-OpInf'][high].max():.1e}",
)

# %% [markdown]
# ## Why differences fail
#
# The midpoint rule turns a mode of frequency $\omega$ through the angle
# $\varphi = 2 \arctan(\omega \Delta t / 2)$ in each step. A central difference of those snapshots
# finds the rate
#
# $$\frac{\sin \varphi}{\Delta t} = \frac{\omega}{1 + (\omega \Delta t / 2)^2}$$
#
# in place of $\omega$. So the model learns a plate that is too slow, and more modes cannot mend
# that. The slope of a matched pair, divided by its mean state, is
# $2 \tan(\varphi / 2) / \Delta t = \omega$: exact at every frequency.

# %%
roms = {
    "GP-OpInf, differences": gpo.fit(
        differences, rank=rank, structure="conservative", method="paper", check=False
    ),
    "matched": gpo.fit(differences, rank=rank, structure="conservative"),
}
tip = 3 * np.argmax(plate.x.sum(axis=0)) + 2  # the vertical component at a free corner
tips = {name: rom.predict(states[:, 0], t)[tip] for name, rom in roms.items()}
f = np.geomspace(100, 1e5, 200)
slowing = 1 / (1 + (np.pi * f * dt) ** 2)

# %% tags=["fold"]
misses = {name: abs(path - states[tip])[1:] for name, path in tips.items()}
fig, (left, middle, right) = plots.panels(3)
left.loglog(f, slowing, color=plots.style("GP-OpInf")["color"])
left.plot(frequencies, np.interp(frequencies, f, slowing), "ko", markersize=4)
left.set(xlabel="frequency (Hz); dots: lowest modes", ylabel="rate found / true rate")
plots.history(t, {"full model": states[tip]} | tips, "height of a free corner (m)", ax=middle)
plots.history(t[1:], misses, "error in that height (m)", log=True, ax=right)
for ax in middle, right:
    ax.locator_params(axis="x", nbins=3)
study.figure(
    fig,
    "differences",
    caption="Why finite differences fail on the plate: they slow every mode (left), so the "
    "learned corner falls out of phase. The matched model hides the full one, and the "
    "right panel shows its error.",
)

# %% [markdown]
# Even the lowest mode is 4% slow, which puts it half a period behind by the end. The blow also
# excites far higher modes, of which differences see almost nothing. To check the formula, we fit
# the central differences alone and look at the model's eigenvalues. The paper also uses a one-sided
# difference at each end, which shifts the frequencies further, by an amount that varies with $r$.

# %%
data = differences.truncate(rank)
F, Z = (pairs[:, 1:-1] for pairs in data.pairs("paper"))
D = gpo.infer(F, Z, "conservative", ridge=1e-12)
modes = data.basis.modes
learned = abs(np.linalg.eigvals(D @ modes.T @ energy.gradient(modes))) / (2 * np.pi)
found = learned[abs(learned - frequencies[0]).argmin()]
expected = frequencies[0] / (1 + (np.pi * frequencies[0] * dt) ** 2)
missed = gpo.relative_error(ddts, np.gradient(states, t, axis=1, edge_order=2))

# %% tags=["fold"]
study.finding(
    "plate-slow",
    "differences",
    says="Central differences slow a mode by the factor 1 + (ωΔt/2)².",
    measured=f"The mode at {frequencies[0]:.0f} Hz is learned at {found:.0f} Hz; the formula gives "
    f"{expected:.0f} Hz. The differences have a relative error of {missed:.2f}.",
    holds=abs(found - expected) < (frequencies[0] - expected) / 100,
    detail=f"{found:.2f} and {expected:.2f} Hz",
)

# %% [markdown]
# ## The terms of the error, and the intrusive model (figure 14)
#
# SP-G is told the full $D$, and takes $D_r = \Phi^\top D \Phi$. Solid lines use exact derivatives,
# and dashed lines the stated differences.

# %% tags=["fold"]
gp, gp_stated = by_exact["GP-OpInf"], by_differences["GP-OpInf"]
models = {"GP-OpInf": column(gp), "GP-OpInf, differences": column(gp_stated)}
terms = {name: column(gp, name) for name in ("projection", "optimization")}
terms["optimization, differences"] = column(gp_stated, "optimization")
lost_gradient = column(gp, "gradient_projection")
fig, (left, middle, right) = plots.panels(3)
plots.against_rank(ranks, models | terms, ax=left)
plots.against_rank(ranks, models | {"SP-G": column(intrusive)}, r"$\mathcal{E}$", ax=middle)
plots.against_rank(
    ranks, {"projection": lost_gradient}, r"projection error of $\nabla H$", ax=right
)
study.figure(
    fig,
    14,
    caption="The terms of the plate's error, with exact derivatives (solid) and differences "
    "(dashed). The intrusive model stalls, because a basis that holds the states still "
    "misses much of ∇H.",
)

# %% [markdown]
# The snapshots span only about 30 directions in each block, because the midpoint rule turns all
# fast modes by nearly the same angle. From there on the basis holds the states to round-off, and
# still misses much of $\nabla H$. SP-G suffers from that and a fitted operator need not:
# [the notebook on the error](06_error_theory.ipynb) shows why. Round-off picks the modes beyond
# that rank, so the verdicts give bounds there, and no digits.

# %% tags=["fold"]
late = ranks >= min(30, ranks.max())
level, level_stated = (column(run, "optimization")[late] for run in (gp, gp_stated))
median = np.median(level)
study.claim(
    "plate-optimization",
    14,
    says="From r = 30 the optimization error stagnates below 1e-6.",
    measured=f"Its median is {'below' if median < 1e-6 else 'above'} 1e-6. With differences it "
    f"stays {'above' if level_stated.min() > 1e-3 else 'below'} 1e-3.",
    holds=median < 1e-6 and level.min() > level[0] / 1e3,
    change="exact derivatives",
    detail=f"{level.min():.1e} to {level.max():.1e}",
)

# %% tags=["fold"]
best, stalled = column(gp).min(), column(gp_stated).min()
study.claim(
    "plate-precision",
    14,
    says="The error of GP-OpInf decays to almost machine precision.",
    measured=f"E {'falls below' if best < 1e-13 else 'stays above'} 1e-13, which is a squared "
    f"error. With differences it {'falls below' if stalled < 1e-8 else 'stays above'} 1e-8.",
    holds=best < 1e-13,
    change="exact derivatives",
    detail=f"E = {best:.1e}",
)

# %% tags=["fold"]
sp_g = column(intrusive)
stalls = sp_g.min() > sp_g[0] / 2
study.claim(
    "plate-galerkin",
    14,
    says="The error of SP-G does not improve with r.",
    measured=f"E is {sp_g[0]:.1e} at r = {ranks[0]}, and {'no' if stalls else 'a'} higher rank "
    f"halves it. A plate at rest has {at_rest:.1e}.",
    holds=stalls,
    detail=f"E ends at {sp_g[-1]:.1e}",
)

# %% tags=["fold"]
order = np.log10(lost_gradient[-1])
study.claim(
    "plate-gradient",
    14,
    says="The projection error of ∇H is of order 1e3 even at r = 60.",
    measured=f"It is near 1e{order:.0f} at r = {ranks[-1]}.",
    holds=2.5 < order < 3.5,
    detail=f"{lost_gradient[-1]:.2e}",
)

# %% [markdown]
# ## Displacement and momentum apart
#
# $\mathcal E$ adds square metres to squared momenta, and the momentum has by far the larger
# numbers. A model could lose the displacement altogether and hardly change $\mathcal E$, so here
# is the relative error of each.

# %% tags=["fold"]
runs = {"GP-OpInf": gp, "GP-OpInf, differences": gp_stated, "SP-G": intrusive, "matched": matched}
by_block = {name: column(run, "relative_by_block") for name, run in runs.items()}
fig, axes = plots.panels(2)
for i, title in enumerate(["displacement", "momentum"]):
    curves = {name: errors[:, i] for name, errors in by_block.items()}
    plots.against_rank(ranks, curves, "relative error", title=title, ax=axes[i])
study.figure(
    fig,
    "blocks",
    caption="The plate's relative error in displacement and in momentum. The paper's measure "
    "adds the two, and so sees almost only the momentum.",
)
print(f"the displacement's share of ‖y‖²: {np.sum(states[:n] ** 2) / np.sum(states**2):.1e}")

# %% tags=["fold"]
worst = by_block["matched"][ranks >= min(35, ranks.max())].max()
study.finding(
    "plate-matched",
    "blocks",
    says="From snapshots alone, matched pairs recover displacement and momentum to 1e-8 from "
    "r = 35.",
    measured=f"The relative errors are {'below 1e-8' if worst < 1e-8 else f'up to {worst:.0e}'}.",
    holds=worst < 1e-8,
    detail=f"up to {worst:.1e}",
)
study.record(differences=column(gp_stated)[-1], exact=column(gp)[-1], matched=column(matched)[-1])

# %% [markdown]
# ## Unseen speeds
#
# The paper trains on speeds between 80 and 120 m/s, and reports accurate predictions at others.
# The system is linear and $\mu$ only scales the initial state, so every run is a multiple of the
# first and this test is an easy one. We add a harder one, and go on for half as long again.
# A single rank has no median, so a faint ridge keeps round-off out of the fit to exact derivatives.

# %%
training = [plate.solve(t, speed) for speed in gpo.progress(train_mus, "Training runs")]
shared = gpo.pod(training, rank, blocks=2)
derivatives = [plate.operator @ energy.gradient(run) for run in training]
data = gpo.project(training, t, energy, shared)
paper = {"structure": "conservative", "method": "paper", "check": False}
roms = {
    "GP-OpInf": gpo.fit(training, t, energy, basis=shared, ddts=derivatives, ridge=1e-12, **paper),
    "GP-OpInf, differences": gpo.fit(data, **paper),
    "matched": gpo.fit(data, structure="conservative"),
}

# %%
longer = np.arange(t.size + t.size // 2) * t[1]
solutions = {speed: plate.solve(longer, speed) for speed in test_mus}
errors = {name: [] for name in [*roms, "projection"]}  # relative, for each speed and each time
for run in solutions.values():
    guesses = {name: rom.predict(run[:, 0], longer) for name, rom in roms.items()}
    for name, guess in (guesses | {"projection": shared.decompress(shared.compress(run))}).items():
        errors[name].append(np.linalg.norm(guess - run, axis=0) / np.linalg.norm(run, axis=0))
curves = {name: np.max(error, axis=0) for name, error in errors.items()}

# %% tags=["fold"]
label = "relative error, worst test speed"
fig = plots.history(longer, curves, label, log=True, training_end=t_train)
study.figure(
    fig,
    "parametric",
    caption="The plate at unseen speeds, run half as long again as its snapshots. Soon after "
    "the training interval the solution leaves the basis, whatever the method.",
)

# %% [markdown]
# No model predicts far past its training interval, and the projection error shows why. The fast
# modes, which moved as one during training, drift apart and leave the basis.

# %% tags=["fold"]
accurate, poor = (curves[name][: t.size].max() for name in ("GP-OpInf", "GP-OpInf, differences"))
study.claim(
    "plate-parametric",
    "text",
    says="Trained on speeds in [80, 120], GP-OpInf predicts others accurately.",
    measured=f"At r = {rank} the relative error stays {'below' if accurate < 0.01 else 'above'} "
    f"1%. With differences it exceeds {'100%' if poor > 1 else f'{poor:.0e}'}.",
    holds=accurate < 0.01,
    change="exact derivatives, and a ridge of 1e-12",
    detail=f"{accurate:.1e} against {poor:.1e}",
)

# %% [markdown]
# ## Explore
#
# Move the sliders in JupyterLab. Here GP-OpInf uses differences, as the paper states.

# %%
gpo.explore(plate, longer, solutions, data, ranks=[*range(10, rank, 10), rank])
