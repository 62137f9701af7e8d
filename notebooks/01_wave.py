# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # The wave equation
#
# *How much does it matter that the learned operator is exactly skew?*
# This notebook remakes the paper's figures 1 to 7 and its Table 1.
#
# On the periodic interval $[0, 1]$, the equation $u_{tt} = c^2 u_{xx}$ with $v = u_t$ becomes
#
# $$\dot y = D \nabla H(y), \qquad y = \begin{bmatrix} u \\ v \end{bmatrix}, \qquad
# D = \begin{bmatrix} 0 & I \\ -I & 0 \end{bmatrix}, \qquad
# H = \frac12 \sum_j \left[v_j^2 + c^2 \left(\frac{u_{j+1} - u_j}{\Delta x}\right)^2\right].$$
#
# It starts at rest from a cubic spline of width $4/\mu$. The basis $\Phi$ has $r$ modes for $u$
# and $r$ for $v$. **GP-OpInf** is given $H$ and the snapshots, and learns the skew $D_r$ of the
# reduced model $\dot y_r = D_r \Phi^\top \nabla H(\Phi y_r)$. Its yardstick, **SP-G**, is told $D$
# and takes $D_r = \Phi^\top D \Phi$. All models step with the midpoint rule, which keeps a
# quadratic $H$ exactly.
#
# The quick scale tries fewer ranks, draws figure 4 at $\Delta x = \Delta t = 10^{-3}$ in place of
# $2 \cdot 10^{-4}$ (4 GB of snapshots), and trains figures 6 and 7 on three parameters in place of
# eleven, with 4,000 steps in place of 10,000.

# %% tags=["parameters"]
scale = "quick"  # or "paper"
out = None  # folder for figures, tables and claims; None keeps nothing
n = 1000  # grid points
c = 0.1  # wave speed
mu = 10  # steepness of the initial pulse
dt = 1e-3
t_short = 5  # the snapshots of figure 2 end here,
t_train = 10  # and all others here
t_predict = 100  # figures 1 and 5 go on to here
ranks = None  # of figures 2 and 3; None: by scale
fine_n = None  # the grid, step and ranks of figure 4; None: by scale
fine_dt = None
fine_ranks = None
prediction_ranks = [10, 20, 40, 80]  # of figure 5
parametric_ranks = None  # of figures 6 and 7; None: by scale
train_mus = None  # of figure 6; None: by scale
test_mus = [6.7, 9.5, 14.1]
rank = 40  # of its profiles
speed_train_mus = None  # the same three for figure 7
speed_test_mus = [0.43, 0.6, 0.82]
speed_rank = 55

# %%
import numpy as np

import gpo_helpers as gpo
from gpo_helpers import plots

study = gpo.Study("wave", globals())
ranks = study.pick([10, 20, 40, 60, 80], range(5, 201, 5), ranks)
fine_n, fine_dt = study.pick(n, 5000, fine_n), study.pick(dt, 2e-4, fine_dt)
fine_ranks = study.pick([10, 20, 40, 60, 100], [10, *range(20, 201, 20), 230, 260, 300], fine_ranks)
parametric_ranks = study.pick([20, 40, 80], [10, 20, 30, *range(40, 201, 20)], parametric_ranks)
parametric_dt = study.pick(max(dt, t_train / 4000), dt)
train_mus = study.pick(np.linspace(5, 15, 3), np.linspace(5, 15, 11), train_mus)
speed_train_mus = study.pick(*(np.linspace(5 / 12, 5 / 6, k) for k in (3, 11)), speed_train_mus)

# %% [markdown]
# The paper states its results in words, so we fix what the words mean. Two squared errors are
# *the same* within a factor of 2, and *close* within a factor of 10. A solution is *accurate* if
# its relative error is below 5%, and an energy is *constant* if it drifts by less than $10^{-10}$
# of its value. A model *blows up* if its squared error passes 1, the order of the solution's own.

# %%
SAME, CLOSE, ACCURATE, CONSTANT, BLOWN = 2, 10, 0.05, 1e-10, 1.0


def grid(end, step):
    return np.linspace(0, end, round(end / step) + 1)


def drift(H):
    return np.ptp(H) / abs(H[0])


# %% [markdown]
# ## The full model (figure 1)

# %%
problem = gpo.Wave(n=n, c=c, dt=dt)
energy, dx = problem.energy(), problem.cell_size
t_long = grid(t_predict, 50 * dt)  # every fiftieth step is enough to look at
long_run = problem.solve(t_long, mu)
H = dx * energy(long_run)

# %% tags=["fold"]
fig, axes = plots.panels(4)
plots.space_time(problem.x, t_long, long_run[:n], "$u$", ax=axes[0])
plots.space_time(problem.x, t_long, long_run[n:], "$v$", ax=axes[1])
plots.history(t_long, {"full model": H}, r"energy $\Delta x\,H$", ax=axes[2])
plots.drift(t_long, {"full model": H}, ax=axes[3])
study.figure(
    fig,
    1,
    caption="The full wave model: displacement and velocity over ten periods. Its energy is "
    "constant, and drifts only by round-off.",
)

# %% [markdown]
# The pulse splits in two. The halves meet at the boundary at $t = 5$, and are home at $t = 10$.

# %% tags=["fold"]
study.claim(
    "wave-energy",
    1,
    says="The full model keeps its energy, near 0.075.",
    measured=f"Δx·H = {H[0]:.7f}.",
    holds=abs(H[0] - 0.075) < 0.0005 and drift(H) < CONSTANT,
    detail=f"Relative drift {drift(H):.0e}.",
)

# %% [markdown]
# ## Three ways to solve for the operator (figures 2 and 3, Table 1)
#
# Let the columns of $F$ be the reduced gradients at the snapshots, and those of $Z$ their reduced
# finite differences. The skew $D_r$ that minimises $\|Z - D_r F\|$ solves a Lyapunov equation,
#
# $$F F^\top D_r + D_r F F^\top = Z F^\top - F Z^\top.$$
#
# **GP-OpInf-V** takes the solution as computed. **GP-OpInf-P** first shifts $F F^\top$ if it is
# nearly singular. **GP-OpInf** keeps the skew part of V's solution, which is allowed because
# $-D_r^\top$ solves the equation whenever $D_r$ does. The three agree if $F$ is well
# conditioned. We compare their skew defect, and the paper's squared error over $N$ steps,
#
# $$\mathcal E = \Delta x\,\Delta t \sum_{j=1}^N \|y^j - \Phi y_r^j\|^2.$$


# %%
def snapshots(problem, end, modes, center=None):
    """One run at μ, projected on its own basis. Lower ranks need only truncate it."""
    t = grid(end, problem.dt)
    states = problem.solve(t, mu)
    return gpo.project(states, t, problem.energy(), gpo.pod(states, modes, 2, center))


def learn(data, r, method="paper"):
    return gpo.fit(data, rank=r, structure="conservative", method=method, check=False)


# %%
def three_ways(data, r):
    defects, errors = {}, {}
    for method in "paper-v", "paper-p", "paper":
        roms = [learn(data, size, method) for size in gpo.progress(r, method)]
        defects[method] = np.array([abs(rom.operator + rom.operator.T).max() for rom in roms])
        errors[method] = np.array([gpo.error_measures(rom, data, dx).approximation for rom in roms])
    return defects, errors


# %% tags=["fold"]
def draw_three_ways(r, defects, errors):
    gaps = {method: abs(errors[method] / errors["paper"] - 1) for method in ("paper-v", "paper-p")}
    fig, (left, middle, right) = plots.panels(3)
    plots.against_rank(r, defects, r"skew defect, $\max|D_r + D_r^\top|$", ax=left)
    plots.against_rank(r, errors, ceiling=BLOWN, ax=middle)
    plots.against_rank(r, gaps, "relative gap to GP-OpInf's error", ceiling=1e8, ax=right)
    return fig


# %% [markdown]
# First with snapshots up to $t = 5$, half a period.

# %%
r = np.sort(ranks)
short = snapshots(problem, t_short, max(30, *ranks))
defects, E = three_ways(short, r)

# %% tags=["fold"]
study.figure(
    draw_three_ways(r, defects, E),
    2,
    caption="The wave, learned from half a period by three solves of one Lyapunov equation. "
    "Only GP-OpInf is exactly skew; V loses its structure as the rank grows, and blows "
    "up.",
)

# %% [markdown]
# As the rank grows, V's operator is no longer skew at all, and its model blows up. P's shift
# limits the defect, though not always enough. GP-OpInf has none, so it keeps a positive $H$, and
# cannot blow up. Round-off decides exactly which ranks fail, so they differ between machines.

# %% tags=["fold"]
study.claim(
    "wave-skew",
    2,
    says="GP-OpInf is skew to round-off and stable at every rank; V and P are far from skew.",
    measured=f"GP-OpInf's defect is {defects['paper'].max():g}, and it blows up at "
    f"{np.sum(E['paper'] > BLOWN)} of {r.size} ranks.",
    holds=defects["paper"].max() < 1e-15
    and E["paper"].max() < BLOWN
    and min(defects["paper-v"].max(), defects["paper-p"].max()) > 1e-8,
    detail=f"Defects reach {defects['paper-v'].max():.0e} (V), {defects['paper-p'].max():.0e} (P).",
)

# %% tags=["fold"]
V, P, regular = E["paper-v"], E["paper-p"], r <= 20
BEYOND = "Beyond, F Fᵀ is singular, and round-off picks the ranks that fail."
study.claim(
    "wave-vanilla",
    2,
    says="GP-OpInf-V is stable up to r = 40, and blows up at the ranks above.",
    measured=f"It blows up at {np.sum(V[regular] > BLOWN)} of the ranks up to 20. {BEYOND}",
    holds=np.all(V[r <= 40] < BLOWN) and np.sum(V > BLOWN) > np.sum(r > 40) / 2,
    detail=f"Here {np.sum(V > BLOWN)} of {r.size}, beginning with {r[V > BLOWN][:1].tolist()}.",
    needs_paper_scale=True,
    cause="round-off",
)

# %% tags=["fold"]
study.claim(
    "wave-perturbed",
    2,
    says="GP-OpInf-P is stable at almost all ranks, but inaccurate at r = 105 and 155.",
    measured=f"It blows up at {np.sum(P[regular] > BLOWN)} of the ranks up to 20. {BEYOND}",
    holds=np.mean(P < BLOWN) >= 0.9 and {105, 155} <= set(r[CLOSE * E["paper"] < P]),
    detail=f"Here its E is over {CLOSE} times GP-OpInf's at the ranks "
    f"{r[CLOSE * E['paper'] < P].tolist()}.",
    needs_paper_scale=True,
    cause="round-off",
)

# %% [markdown]
# Now with snapshots up to $t = 10$, a whole period.

# %%
whole = snapshots(problem, t_train, max(30, *ranks, *prediction_ranks))
defects, E = three_ways(whole, r)

# %% tags=["fold"]
study.figure(
    draw_three_ways(r, defects, E),
    3,
    caption="The same from a whole period. All three operators are now skew to round-off, and "
    "their errors differ only in late digits.",
)

# %% [markdown]
# The trouble is gone. All three operators are skew to round-off, and their errors coincide.

# %% tags=["fold"]
spread = np.max(np.max([*E.values()], axis=0) / np.min([*E.values()], axis=0))
study.claim(
    "wave-agreement",
    3,
    says="With snapshots up to T = 10 the three methods are similarly accurate.",
    measured=f"Their errors differ by a factor of at most {spread:.1f}.",
    holds=spread < CLOSE,
)

# %% tags=["fold"]
worst = max(defects["paper-v"].max(), defects["paper-p"].max())
study.claim(
    "wave-defect",
    3,
    says="The skew defect of V and P is then about 1e-6.",
    measured=f"It is {'below' if worst < 1e-7 else 'above'} 1e-7.",
    holds=1e-7 < worst < 1e-5,
    detail=f"At most {worst:.0e}.",
    needs_paper_scale=True,
    cause="better",
)

# %% [markdown]
# Why does half a period do harm? The paper looks at the smallest eigenvalue of $F F^\top$, by
# which the Lyapunov solve divides. Forming that product buries the eigenvalue in round-off, so we
# take the square of the least singular value of $F$, which is the same number.

# %%
sizes = range(5, 31, 5)
Fs = [[data.truncate(size).pairs("paper")[0] for size in sizes] for data in (short, whole)]
least = np.array([[np.linalg.svd(F, compute_uv=False)[-1] ** 2 for F in row] for row in Fs])

# %% tags=["fold"]
published = np.array([
    [1.36e-7, 8.16e-10, 3.55e-12, 9.57e-15, -6.97e-13, -6.41e-12],
    [1.16e-4, 6.74e-9, 2.48e-10, 1.98e-11, 5.55e-12, 1.26e-12],
])  # fmt: skip
table = {"r": sizes, f"T = {t_short}": least[0], "the paper, T = 5": published[0]}
study.table(table | {f"T = {t_train}": least[1], "the paper, T = 10": published[1]}, 1, digits=3)

# %% [markdown]
# No eigenvalue of $F F^\top$ can be negative, so the paper's last entries for $T = 5$ are
# round-off, and that is its point: from there on, V divides by noise.

# %% tags=["fold"]
formed = [np.linalg.eigvalsh(F @ F.T)[0] for F in Fs[0]]
sound = published > 1e-13
gap = abs(least / published - 1)[sound].max()
study.claim(
    "wave-eigenvalues",
    "Table 1",
    says="The least eigenvalue of F Fᵀ sinks to round-off by r = 20 for T = 5, but not for T = 10.",
    measured=f"The {sound.sum()} entries above round-off agree with the paper's to {gap:.0%}.",
    holds=gap < 0.05 and np.all(least[~sound] < 1e-13),
    detail="With F Fᵀ formed, T = 5 gives " + ", ".join(f"{x:.2e}" for x in formed) + ".",
)

# %% [markdown]
# ## Where the error comes from (figure 4)
#
# Two more squared errors, summed like $\mathcal E$, split the blame. The *projection* error, of
# $y - \Phi\Phi^\top y$, is the least that the basis allows. The *optimization* error, of
# $Z - D_r F$, is the residual of the fit.


# %%
def intrusive(problem, data, r):
    return gpo.galerkin(problem.operator, problem.energy(), data.basis.truncate(r))


# %%
fine = gpo.Wave(n=fine_n, c=c, dt=fine_dt)
data, rows = snapshots(fine, t_train, max(fine_ranks)), []
for r in gpo.progress(sorted(fine_ranks), "Ranks"):
    e = gpo.error_measures(learn(data, r), data, fine.cell_size)
    g = gpo.error_measures(intrusive(fine, data, r), data, fine.cell_size)
    rows.append((r, e.approximation, e.projection, e.optimization, g.approximation))
r, E, E_proj, E_opt, E_spg = np.array(rows).T

# %% tags=["fold"]
fig, (left, right) = plots.panels(2)
plots.against_rank(r, {"GP-OpInf": E, "projection": E_proj, "optimization": E_opt}, ax=left)
plots.against_rank(r, {"GP-OpInf": E, "SP-G": E_spg}, ax=right)
study.figure(
    fig,
    4,
    caption="The wave's error against the rank, beside its two sources (left) and the intrusive "
    "model (right). It follows the projection error until the error of the finite "
    "differences takes over.",
)

# %% [markdown]
# While the basis sets the error, knowing $D$ gains SP-G nothing. Then GP-OpInf levels off, because
# its derivatives are central differences while the snapshots came from midpoint steps. The
# mismatch is $O(\Delta t^2)$, so the plateau of $\mathcal E$ falls as $\Delta t^4$.
# [Beyond the paper](07_beyond_the_paper.ipynb) removes it.

# %% tags=["fold"]
ratio = (E / E_spg)[r < 200].max(initial=0)
study.claim(
    "wave-against-spg",
    4,
    says="For r < 200 the error falls monotonically, and is similar to SP-G's.",
    measured=f"E is at most {ratio:.1f} times SP-G's.",
    holds=np.all(np.diff(E[r < 200]) < 0) and ratio < CLOSE,
    needs_paper_scale=True,  # the height of the plateau depends on the step
)

# %% tags=["fold"]
plateau = E[r >= 200]
study.claim(
    "wave-plateau",
    4,
    says="Past r = 200 the error stays near 1e-8, while the projection error keeps falling.",
    measured=f"At r = {r[-1]:.0f}, E is {E[-1]:.1e} and the projection error {E_proj[-1]:.0e}.",
    holds=np.all((plateau > 1e-8 / CLOSE) & (plateau < 1e-8 * CLOSE))
    and np.all(np.diff(E_proj) < 0),
    needs_paper_scale=True,
    cause="better",
)

# %% [markdown]
# ## Far beyond the training interval (figure 5)
#
# The models now run ten times as long as their snapshots. The paper remarks that centring the
# snapshots on the initial state improves the energy, so the lower row tries that too.

# %%
centred = snapshots(problem, t_train, max(prediction_ranks), center="initial")
errors, energies = {"plain": {}, "centred": {}}, {"plain": {}, "centred": {}}
for name, data in ("plain", whole), ("centred", centred):
    future = gpo.project(long_run, t_long, energy, data.basis)
    for r in sorted(prediction_ranks):
        rom = learn(data, r)
        errors[name][f"r = {r}"] = gpo.error_measures(rom, future, dx).history
        energies[name][f"r = {r}"] = dx * rom.reduced_energy(rom.simulate(long_run[:, 0], t_long))

# %% tags=["fold"]
fig, axes = plots.panels(6)
for name, left, middle, right in ("plain", *axes[:3]), ("centred", *axes[3:]):
    marks = {"training_end": t_train, "title": f"{name} basis"}
    later = {label: error[1:] for label, error in errors[name].items()}  # centred, it starts at 0
    plots.history(t_long[1:], later, "squared error", log=True, ax=left, **marks)
    curves = {"full model": H, **energies[name]}
    plots.history(t_long, curves, r"energy $\Delta x\,H$", ax=middle, **marks)
    plots.drift(t_long, curves, ax=right, **marks)
study.figure(
    fig,
    5,
    caption="Wave models run ten times as long as their snapshots, on a plain basis (top) and "
    "one centred on the initial state (bottom). At every rank the energy drifts only by "
    "round-off.",
)

# %% [markdown]
# At low rank the error is mostly that of the basis, which does not grow. At high rank a slight
# error in the frequencies shows, as a phase that drifts. Every energy is constant. A centred basis
# holds the initial state exactly, and so gets the energy exactly, but its error at late times is
# larger at low rank.

# %% tags=["fold"]
first, last = t_long <= t_train, t_long >= t_predict - t_train
growth = np.array([e[last].mean() / e[first].mean() for e in errors["plain"].values()])
small = np.sort(prediction_ranks) <= 20
study.claim(
    "wave-prediction",
    5,
    says="Up to t = 100 the error stays level for r = 10 and 20, and grows for r = 40 and 80.",
    measured="From the first period to the last it grows by factors of about "
    + ", ".join(f"{float(f'{factor:.1g}'):g}" for factor in growth)
    + ".",
    holds=np.all(growth[small] < SAME) and np.all(growth[~small] > SAME),
)

# %% tags=["fold"]
worst_drift = max(drift(H_r) for curves in energies.values() for H_r in curves.values())
plain, shifted = ([abs(H_r[0] / H[0] - 1) for H_r in energies[name].values()] for name in energies)
study.claim(
    "wave-reduced-energy",
    5,
    says="Reduced energies are constant, near the full one as r grows, and gain by centring.",
    measured=f"The gap goes from {plain[0]:.0e} to {plain[-1]:.0e} of the energy.",
    holds=worst_drift < CONSTANT and np.all(np.diff(plain) < 0) and max(shifted) < min(plain),
    detail=f"Centred, the gap is at most {max(shifted):.0e}. Largest drift {worst_drift:.0e}.",
)

# %% [markdown]
# ## Pulses that the model has never seen (figure 6)
#
# One basis and one operator are learned from runs with $\mu$ across $[5, 15]$, and tried on three
# other values. The next test is of the same kind, so its steps are functions.


# %%
def train_and_test(problem, train_mus, test_mus, modes):
    t = grid(t_train, problem.dt)
    runs = [problem.solve(t, m) for m in gpo.progress(train_mus, "Training runs")]
    basis = gpo.pod(runs, modes, blocks=2)
    data = gpo.project(runs, t, [problem.energy(m) for m in train_mus], basis)
    tests = {m: gpo.project(problem.solve(t, m), t, problem.energy(m), basis) for m in test_mus}
    return data, tests


# %%
def compare(problem, data, tests):
    curves = {f"{name}, μ = {m}": [] for name in ("GP-OpInf", "SP-G") for m in tests}
    for size in gpo.progress(sorted(parametric_ranks), "Ranks"):
        for name, rom in ("GP-OpInf", learn(data, size)), ("SP-G", intrusive(problem, data, size)):
            for m, test in tests.items():
                curves[f"{name}, μ = {m}"].append(gpo.error_measures(rom, test, dx).approximation)
    return curves


# %% tags=["fold"]
def draw(problem, curves, rom, mus):
    fig, (first, *others) = plots.panels(1 + len(mus), height=4.8)
    plots.against_rank(sorted(parametric_ranks), curves, ax=first)
    shown = t_train * np.array([0, 0.2, 0.4, 0.6])
    for ax, m in zip(others, mus, strict=True):
        full = problem.solve(shown, m)
        reduced = rom.predict(full[:, 0], shown, energy=problem.energy(m))
        marks = {"difference": True, "title": f"μ = {m}, r = {rom.basis.ranks[0]}"}
        plots.profiles(problem.x, shown, full[:n], reduced[:n], shown, ax=ax, **marks)
    return fig


# %%
r, problem = np.sort(parametric_ranks), gpo.Wave(n=n, c=c, dt=parametric_dt)
pulses, tests = train_and_test(problem, train_mus, test_mus, max(rank, *r))
curves, rom = compare(problem, pulses, tests), learn(pulses, rank)

# %% tags=["fold"]
study.figure(
    draw(problem, curves, rom, test_mus),
    6,
    caption="One wave model, tried on three pulses that it never saw: its error against the "
    "rank, and its profiles with their difference from the full model's.",
)

# %% [markdown]
# The reduced profiles lie on the full ones, so the strips show their difference. The profiles at
# $t = 4$ and $t = 6$ coincide, as the two halves approach the boundary and leave it again.

# %% tags=["fold"]
ratio = np.array([np.divide(curves[f"GP-OpInf, μ = {m}"], curves[f"SP-G, μ = {m}"]) for m in tests])
study.claim(
    "wave-parametric",
    6,
    says="At unseen parameters GP-OpInf is close to SP-G for r ≤ 80, and falls behind as r grows.",
    measured=f"For r ≤ 80, E is at most {ratio[:, r <= 80].max(initial=0):.1f} times SP-G's.",
    holds=np.all(ratio[:, r <= 80] < CLOSE) and np.all(ratio[:, -1] > SAME),
    needs_paper_scale=True,
)

# %% tags=["fold"]
relative = [gpo.error_measures(rom, test).relative for test in tests.values()]
study.claim(
    "wave-profiles",
    6,
    says="At r = 40 the reduced solutions are accurate at all three parameters.",
    measured="Relative errors " + ", ".join(f"{e:.2%}" for e in relative) + ".",
    holds=max(relative) < ACCURATE,
)
study.record(error=E[-1], unseen_error=max(relative), energy_drift=worst_drift)

# %% [markdown]
# ## A speed that the model has never seen (figure 7)
#
# Now $\mu \in [5/12, 5/6]$ sets the speed $c\mu$, and also the height, width and place of a much
# thinner pulse. The speed is part of $H$ and not of $D$, so one learned operator serves them all:
# `predict` is simply handed the new energy.

# %%
varying = gpo.Wave(n=n, c=c, dt=parametric_dt, variable_speed=True)
data, tests = train_and_test(varying, speed_train_mus, speed_test_mus, max(speed_rank, *r))
curves, rom = compare(varying, data, tests), learn(data, speed_rank)

# %% tags=["fold"]
study.figure(
    draw(varying, curves, rom, speed_test_mus),
    7,
    caption="The same for a thin pulse whose speed, height, width and place all depend on μ. "
    "One learned operator serves every speed, but needs many more modes.",
)

# %% [markdown]
# A thin pulse that can sit anywhere needs many more modes, for SP-G too. The profiles of $u$ look
# right at $r = 55$. The velocity is steeper, and carries most of the error.

# %% tags=["fold"]
measures = [gpo.error_measures(rom, test) for test in tests.values()]
in_u = max(e.relative_by_block[0] for e in measures)
study.claim(
    "wave-speed",
    7,
    says="At r = 55 the model performs well at three unseen speeds.",
    measured=f"Relative errors {', '.join(f'{e.relative:.1%}' for e in measures)}; "
    f"in u alone at most {in_u:.1%}.",
    holds=max(e.relative for e in measures) < ACCURATE,
    needs_paper_scale=True,  # the error depends on the number of training runs
    cause="threshold",
)

# %% [markdown]
# ## Explore
#
# In JupyterLab, the cell below gives sliders for the rank, the parameter and the time, for the
# models of figure 6. *Matched* is this package's default method.

# %%
frames = np.linspace(0, t_train, 101)
solutions = {m: problem.solve(frames, m) for m in test_mus}
gpo.explore(problem, frames, solutions, pulses, ranks=np.geomspace(5, rank, 4).round().astype(int))
