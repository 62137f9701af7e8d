# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # The error bound
#
# *Where does a learned model's error come from, and how much does the paper's theorem tell us?*
# The paper proves a bound and never evaluates it. This notebook does, for the wave equation, which
# is conservative, and the Allen–Cahn equation, which is dissipative.
#
# ## Theorem 1
#
# Let $y$ solve the full model, and $y_r$ the learned $\dot y_r = D_r \Phi^\top \nabla H(\Phi y_r)$
# from $\Phi^\top y(0)$. Write $P = \Phi \Phi^\top$, and $\mathcal D_t$ for the finite difference.
# Three things can go wrong, and each has a name for its square integral over $[0, T]$:
#
# | Error | Of | Cause |
# |---|---|---|
# | projection | $\rho = y - P y$ | The basis misses part of the state. |
# | data | $\zeta = \dot y - \mathcal D_t y$ | Differences are not derivatives. |
# | optimization | $\eta=\Phi^\top \mathcal D_t y-D_r\Phi^\top \nabla H(y)$ | The fit errs. |
#
# Let $C_1$ be a one-sided Lipschitz constant of the model's right-hand side, which limits how fast
# two of its solutions can part. Let $C_2$ be $\|D_r\|$ times a Lipschitz constant of $\nabla H$.
# With $\alpha = 2 \int_0^T e^{2 C_1 s} ds$,
#
# $$\int_0^T \|y - \Phi y_r\|^2 dt \le (1 + C_2^2 T \alpha) \, \text{projection}
# + 2 T \alpha \, (\text{data} + \text{optimization}). \tag{B}$$
#
# **Proof, in outline.** The error is $\rho$, outside the basis, plus $\Phi \theta$ inside it, where
# $\theta = \Phi^\top y - y_r$. Walk from the true derivative to the model's in four moves:
#
# $$\dot\theta = \Phi^\top \zeta + \eta + D_r \Phi^\top [\nabla H(y) - \nabla H(P y)]
# + D_r \Phi^\top [\nabla H(P y) - \nabla H(\Phi y_r)].$$
#
# The first three terms push $\theta$, by at most $\|\zeta\| + \|\eta\| + C_2 \|\rho\|$. The last
# amplifies it, at a rate of at most $C_1$. Grönwall's lemma adds up the amplified pushes from
# $\theta(0) = 0$, and Cauchy–Schwarz turns that into
# $\|\theta\|^2 \le \frac\alpha2 \int \text{push}^2$. Integrate, and add $\|\rho\|^2$ by Pythagoras.
# ∎
#
# **With projected gradients**, $\eta$ takes $\nabla H$ at $P y$ and so absorbs the third term.
# Then $C_2$ drops out, and the bound is
# $\text{projection} + T \alpha \, (\text{data} + \text{optimization})$.
#
# The quick scale takes steps of 0.01 in place of the paper's 0.001, and tries fewer ranks and
# steps.

# %% tags=["parameters"]
scale = "quick"  # or "paper"
out = None  # folder for figures, tables and claims; None keeps nothing
method = "paper"  # of the fits; try "matched"
dt = None  # None: by scale
steps = None  # of the sweep over steps; None: by scale
wave_time = 10
wave_rank = 40  # of the sweeps over steps and final times
wave_ranks = None  # None: by scale
allen_cahn_time = 5
allen_cahn_rank = 14
allen_cahn_ranks = None  # None: by scale
plate_ranks = None  # None: by scale

# %%
from collections import namedtuple

import numpy as np

import gpo_helpers as gpo
from gpo_helpers import plots

study = gpo.Study("error_theory", globals())
dt = study.pick(0.01, 1e-3, dt)
steps = np.array(study.pick([0.04, 0.02, 0.01, 0.005], 0.04 / 2 ** np.arange(6), steps))
wave_ranks = study.pick([2, 5, 10, 20, 40], [2, 5, 10, 15, 20, 30, 40, 60, 80], wave_ranks)
allen_cahn_ranks = study.pick([2, 6, 10, 14, 20], range(2, 21, 2), allen_cahn_ranks)
plate_ranks = study.pick([20, 40], range(10, 61, 10), plate_ranks)

# %% [markdown]
# ## One call
#
# `gpo.error_budget` takes any model and any trajectory, so it serves for your own data too.

# %%
Case = namedtuple("Case", "problem t states basis")


def solve(problem, end, rank):
    t = np.linspace(0, end, round(end / problem.dt) + 1)
    states = problem.solve(t)
    return Case(problem, t, states, gpo.pod(states, rank, problem.blocks))


def learn(case, rank):
    options = {"structure": case.problem.structure, "method": method, "check": False}
    basis = case.basis.truncate(rank)
    return gpo.fit(case.states, case.t, case.problem.energy(), basis=basis, **options)


# %%
wave = solve(gpo.Wave(dt=dt), wave_time, max(*wave_ranks, wave_rank))
allen_cahn = solve(gpo.AllenCahn1D(dt=dt), allen_cahn_time, max(*allen_cahn_ranks, allen_cahn_rank))
rom = learn(allen_cahn, 8)
gpo.error_budget(rom, allen_cahn.states, allen_cahn.t, cell_size=allen_cahn.problem.cell_size)

# %% [markdown]
# ### What is proved
#
# The theorem is about continuous time, while snapshots and models take steps. So the budget
# repeats the proof step by step, with the stability of the midpoint rule in place of Grönwall's
# lemma. (B) keeps its form, with three changes:
#
# - Integrals are trapezoid sums, and $\alpha$ is a sum that tends to the integral as the step
#   shrinks.
# - The data error compares the differences with what a step sees, and includes any defect of the
#   model's own steps. It is measured, and needs no exact derivative.
# - The constants cover only the directions and states that the proof visits. The paper's, over all
#   states, are no smaller. For Allen–Cahn and KdV they are infinite, since $\nabla H$ is not
#   Lipschitz.
#
# | Energy | $C_1$ and $C_2$ | Bound |
# |---|---|---|
# | Quadratic | **exact**: an eigenvalue and a norm | proved |
# | Polynomial | **enclosed** from above, by interval arithmetic | proved if $C_1 \Delta t < 2$ |
# | Any other | **sampled** from Hessians along the run, so maybe too small | an estimate |
#
# The bound "from the residual" measures the whole push at once, in place of its three parts.
#
# ## Against rank, step and final time
#
# Each step has its own snapshots and model. The final time only shortens the test of one model.


# %%
def budget(case, rom, end=np.inf):
    k = np.count_nonzero(case.t <= end)
    return gpo.error_budget(rom, case.states[:, :k], case.t[:k], cell_size=case.problem.cell_size)


def data_error(case):
    """The theorem's own, which needs the full model's derivative."""
    exact = case.problem.operator @ case.problem.energy().gradient(case.states)
    squares = np.sum((exact - np.gradient(case.states, case.t, axis=1, edge_order=2)) ** 2, axis=0)
    return case.problem.cell_size * np.trapezoid(squares, case.t)


# %%
systems = {
    "wave": (wave, wave_ranks, wave_rank),
    "Allen–Cahn": (allen_cahn, allen_cahn_ranks, allen_cahn_rank),
}
RANK, STEP, END = "rank $r$", r"step $\Delta t$", "final time $T$"
sweeps, data_errors = {}, {name: [] for name in systems}

# %%
for name, (case, ranks, rank) in systems.items():
    sweeps[name, RANK] = {r: budget(case, learn(case, r)) for r in gpo.progress(ranks, name)}
    rom, ends = learn(case, rank), case.t[-1] / 2 ** np.arange(8)
    sweeps[name, END] = {end: budget(case, rom, end) for end in ends if end >= case.t[2]}
    sweeps[name, STEP] = {}
    for step in gpo.progress(steps, "Steps"):
        other = solve(type(case.problem)(dt=step), case.t[-1], rank)
        sweeps[name, STEP][step] = budget(other, learn(other, rank))
        data_errors[name].append(data_error(other))


# %%
def column(sweep, field):
    return np.array([getattr(budget, field) for budget in sweep.values()])


# %% tags=["fold"]
def mark(ax, sweep, xlabel):
    if xlabel != RANK:
        ticks = list(sweep)[::2]
        ax.set_xscale("log")
        ax.set_xticks(ticks, [f"{tick:.3g}" for tick in ticks])
        ax.set_xticks([], minor=True)


def draw(ax, sweep, fields, xlabel, title, ylabel="squared error"):
    curves = {label: column(sweep, field) for label, field in fields.items()}
    plots.against_rank(list(sweep), curves, ylabel, xlabel=xlabel, title=title, ax=ax)
    mark(ax, sweep, xlabel)


# %% tags=["fold"]
bounds = {"(B)": "bound", "projected gradients": "projected_bound", "residual": "residual_bound"}
digits = [-10, 0, 10, 100, 1000, 10000]
fig, axes = plots.panels(6)
for ax, (name, x) in zip(axes, [(n, x) for n in systems for x in (RANK, STEP, END)], strict=True):
    sweep = sweeps[name, x]
    ax.plot(list(sweep), np.log10(column(sweep, "error")), **plots.style(method))
    for field, dashes in zip(bounds.values(), ("-", "--", ":"), strict=True):
        ax.plot(list(sweep), column(sweep, f"log10_{field}"), "k.", linestyle=dashes, linewidth=1)
    ax.set(xlabel=x, ylabel=r"$\log_{10}$ of the squared error", title=name)
    mark(ax, sweep, x)
    if name == "wave":
        ax.set_yscale("symlog", linthresh=10)
        ax.set(ylim=(-15, 2e4), yticks=digits, yticklabels=digits)
fig.legend(ax.lines, ["true error", *bounds], loc="outside lower center", ncols=4, frameon=False)
study.figure(
    fig,
    "bound",
    caption="The paper's bound beside the true error, against the rank, the step and the final "
    "time. For Allen–Cahn it follows the error; for the wave it is true, but has "
    "thousands of digits.",
)

# %% [markdown]
# For Allen–Cahn the bound follows the error as the rank rises and the step shrinks, some orders of
# magnitude above it. The factor $e^{2 C_1 T}$ makes most of the gap. It is real: with
# $C_1 \approx 1$, small disturbances of $u = 0$ do grow like $e^t$. At the highest ranks the data
# hardly determine $D_r$, the constants grow, and the bound falls behind.
#
# For the wave the bound is **vacuous**: it exceeds the error of predicting zero. Note that its axis
# is squeezed above 10: the bound has thousands of digits. We come back to this below.

# %% tags=["fold"]
every = [budget for sweep in sweeps.values() for budget in sweep.values()]
proved = [budget for budget in every if budget.rigorous]
gaps = np.array([[getattr(b, f"log10_{field}") for field in bounds.values()] for b in proved])
held = np.all(gaps >= np.log10([[b.error] for b in proved]), axis=0)
study.claim(
    "theory-bound",
    "Theorem 1",
    says="The projection, data and optimization errors bound the error.",
    measured=f"It {'holds' if held[0] else 'fails'} in the {len(proved)} of {len(every)} cases "
    "where the constants are rigorous.",
    holds=held[0] and len(proved) > 0,
    change="the proof's last inequality in place of C(T), for discrete time and local constants",
)

# %% tags=["fold"]
study.claim(
    "theory-projected",
    "Theorem 1",
    says="A similar bound holds with gradients at projected snapshots.",
    measured=f"It {'holds' if held[1] else 'fails'} in the same cases, and needs no C₂.",
    holds=held[1],
    change="as for Theorem 1",
)

# %% [markdown]
# ## The three terms and the two constants

# %% tags=["fold"]
terms = {method: "error", "projection": "projection"}
terms |= {"data": "data", "optimization": "optimization"}
terms["optimization, projected"] = "projected_optimization"
fig, axes = plots.panels(6)
for name, row in zip(systems, (axes[:3], axes[3:]), strict=True):
    draw(row[0], sweeps[name, RANK], terms, RANK, name)
    draw(row[1], sweeps[name, STEP], terms, STEP, f"{name}, $r$ = {systems[name][2]}")
    kind = column(sweeps[name, RANK], "constants")[0]
    draw(
        row[2], sweeps[name, RANK], {"$C_1$": "c1", "$C_2$": "c2"}, RANK, name, f"constants, {kind}"
    )
study.figure(
    fig,
    "terms",
    caption="The three terms of the bound against the rank and the step, and its two constants. "
    "More modes lower the projection error, and only a shorter step lowers the data "
    "error.",
)

# %% [markdown]
# More modes lower the projection error and leave the data error, which is why the paper's errors
# level off. Only a shorter step lowers that floor. The differences are of second order, so the
# data error, a square, should be of fourth. Here are its orders between successive steps, as the
# budget measures it and as the theorem defines it.

# %%
orders = {}
for name in systems:
    kinds = {"budget": column(sweeps[name, STEP], "data"), "theorem": data_errors[name]}
    for kind, errors in kinds.items():
        orders[f"{name}, {kind}"] = np.diff(np.log(errors)) / np.diff(np.log(steps))
study.table({"step": steps[1:].astype(str)} | orders, "orders")

# %% [markdown]
# The wave's pulse is only twice differentiable. On the whole grid its order reaches four only once
# the step resolves the fastest mode, at $\Delta t < 0.005$. The budget looks inside the basis,
# which is all that the proof needs, and sees the order sooner.

# %% tags=["fold"]
last = [orders[f"{name}, budget"][-1] for name in systems]
study.claim(
    "theory-data",
    "Theorem 1",
    says="A small enough step controls the data error.",
    measured=f"Its order in Δt is {last[0]:.1f} for the wave and {last[1]:.1f} for Allen–Cahn.",
    holds=np.all(abs(np.subtract(last, 4)) < 0.3),
)

# %% [markdown]
# ## Rigorous and sampled constants
#
# We give the Allen–Cahn energy again as a black box, whose constants can only be sampled, and add
# KdV. For the wave we also compute the paper's own constants, over all directions.

# %%
coarse, kdv = solve(gpo.AllenCahn1D(dt=0.1), 5, 8), solve(gpo.KdV(n=1000), 5, 20)
rom, wave_rom = learn(coarse, 8), learn(wave, 10)
black_box = gpo.Energy.from_functions(rom.energy, rom.energy.gradient)
rows = {
    "Allen–Cahn, r = 8": budget(coarse, rom),
    "as a black box": gpo.error_budget(rom, coarse.states, coarse.t, black_box),
    "KdV, r = 20": budget(kdv, learn(kdv, 20)),
    "wave, r = 10": budget(wave, wave_rom),
}
fields = {"C₁": "c1", "C₂": "c2", "kind": "constants", "proved": "rigorous"}
study.table({"model": rows} | {label: column(rows, f) for label, f in fields.items()}, "constants")

# %%
modes, D, A = wave_rom.basis.modes, wave_rom.operator, wave_rom.energy.quadratic
Q = np.linalg.qr(np.hstack([modes, A @ modes]))[0]  # Φ D Φᵀ A and its transpose live in this span
M = (Q.T @ modes) @ D @ (A @ modes).T @ Q
c1 = np.linalg.eigvalsh(M + M.T)[-1] / 2
c2 = np.linalg.norm(D, 2) * abs(A).sum(axis=1).max()  # the row sum is ‖A‖ here
print(f"the paper's constants for the wave at r = 10: C₁ = {c1:.0f}, C₂ = {c2:.0e}")

# %% [markdown]
# ## The constant as the paper states it
#
# The paper shortens (B) to $C(T)$ times the sum of the three errors, with
# $C(T) = \max(1 + C_2^2, 2) \, T \alpha$. That step needs $T \alpha \ge 1$: as $T \to 0$, $C(T)$
# vanishes, and yet no model can beat its projection error.
#
# For a counterexample, take the oscillator $y = (\cos t, -\sin t)$ with one mode. The only skew
# $1 \times 1$ matrix is zero, so $C_1 = C_2 = 0$ by any definition, and $C(T) = 4 T^2$.

# %%
T = 0.1
t = np.linspace(0, T, 101)
circle = np.array([np.cos(t), -np.sin(t)])
options = {"structure": "conservative", "method": "paper", "check": False}
rom = gpo.fit(circle, t, gpo.Energy(np.eye(2)), rank=1, **options)
b = gpo.error_budget(rom, circle, t)
stated = 4 * T**2 * (b.projection + b.data + b.optimization)

# %% tags=["fold"]
study.claim(
    "theory-constant",
    "Theorem 1",
    says="The error is at most C(T) times the sum of the three errors.",
    measured=f"For an oscillator at T = {T} that gives {stated:.1e}, and the error is "
    f"{b.error:.1e}. The proof's last inequality gives {10**b.log10_bound:.1e}.",
    holds=b.error <= stated,
    cause="error",
)

# %% [markdown]
# ## The energy norm
#
# In a mode of frequency $\omega$, a small displacement turns into a velocity $\omega$ times as
# large. The Euclidean norm takes this for growth at the rate $C_1 \approx \omega^2 / 2$, and the
# bound compounds it for ever, although the mode merely turns back.
#
# For a quadratic $H = \frac12 y^\top A y$ with $A \succeq 0$, measure by $\|e\|_A^2 = e^\top A e$
# instead. The model does not raise its energy, so no step lengthens $\theta$: $C_1 = 0$, and the
# pushes $w$ only add up.
#
# $$\|y - \Phi y_r\|_A(t) \le \|\rho(t)\|_A + \int_0^t \|\Phi w\|_A \, ds.$$
#
# The wave's $A$ has a null vector, a constant displacement. The inequality stands, but says nothing
# of an error in the mean of $u$.

# %% tags=["fold"]
in_energy = {method: "energy_error", "bound": "energy_bound"}
fig, axes = plots.panels(3)
for ax, x in zip(axes, (RANK, STEP, END), strict=True):
    draw(ax, sweeps["wave", x], in_energy, x, "wave", "squared error in the energy norm")
study.figure(
    fig,
    "energy_norm",
    caption="In the energy norm, the wave's bound no longer grows exponentially with time, and "
    "stays of use.",
)

# %% tags=["fold"]
b = sweeps["wave", END][wave.t[-1]]
size = wave.problem.cell_size * wave.t[-1] * 2 * wave.problem.energy()(wave.states[:, 0])
sound = all(b.energy_error <= b.energy_bound for b in every if b.energy_bound is not None)
study.finding(
    "theory-energy-norm",
    "energy_norm",
    says="For the wave, the bound is of use only in the energy norm.",
    measured=f"At r = {wave_rank} the Euclidean bound is about 10^{b.log10_bound:.0f}. "
    f"The energy norm proves a relative error below {np.sqrt(b.energy_bound / size):.1%}.",
    holds=sound and b.energy_bound < size < 10 ** min(b.log10_bound, 300),
    detail=f"true relative error {np.sqrt(b.energy_error / size):.1e}",
)
study.record(wave_error=b.error, log10_bound=b.log10_bound, energy_bound=b.energy_bound)

# %% [markdown]
# ## Why SP-G fails on the plate
#
# The proof never asks where $D_r$ came from, so it covers the intrusive $D_r = \Phi^\top D \Phi$
# too. With exact derivatives, the optimization error of that operator is the square of
#
# $$\eta = \Phi^\top D \, (I - P) \nabla H(y).$$
#
# So SP-G pays for the part of the *gradient* that the basis misses. The plate's $u$-modes were made
# to hold displacements, and not the forces $K u$; nor do its $v$-modes hold the velocities
# $M^{-1} v$. A fitted operator has no such term: it can read $\dot y$ from the part of the
# gradient that is left.

# %%
plate = solve(gpo.Plate(), 0.02, max(plate_ranks))
D, energy, cell = plate.problem.operator, plate.problem.energy(), plate.problem.cell_size
ddts = D @ energy.gradient(plate.states)
data = gpo.project(plate.states, plate.t, energy, plate.basis, ddts)
budgets, lost = {"SP-G": {}, "GP-OpInf": {}}, []

# %%
for r in gpo.progress(plate_ranks, "Plate"):
    fitted = gpo.fit(data, rank=r, **options)
    for name, rom in ("SP-G", gpo.galerkin(D, energy, fitted.basis)), ("GP-OpInf", fitted):
        budgets[name][r] = gpo.error_budget(rom, plate.states, plate.t, ddts=ddts, cell_size=cell)
    lost.append(gpo.error_measures(fitted, data, cell).gradient_projection)

# %% tags=["fold"]
pushes = {name: column(sweep, "optimization") for name, sweep in budgets.items()}
errors = {name: column(sweep, "energy_error") for name, sweep in budgets.items()}
errors |= {f"{name}, bound": column(sweep, "energy_bound") for name, sweep in budgets.items()}
fig, (left, right) = plots.panels(2)
plots.against_rank(
    plate_ranks, pushes | {r"projection, of $\nabla H$": lost}, "optimization error", ax=left
)
plots.against_rank(plate_ranks, errors, "squared error in the energy norm", ax=right)
study.figure(
    fig,
    "plate",
    caption="On the plate, the intrusive model pays for the part of ∇H that the basis misses, "
    "and the fitted one does not. The bound in the energy norm tells them apart.",
)

# %% [markdown]
# The optimization error of SP-G levels off with the projection error of $\nabla H$, while that of
# GP-OpInf falls. The Euclidean bound is vacuous for both, and the energy norm tells them apart.

# %% tags=["fold"]
share, ratio = pushes["SP-G"] / lost, pushes["GP-OpInf"][-1] / lost[-1]
study.claim(
    "theory-galerkin",
    14,
    says="The projection error of ∇H enters the error of SP-G, not of GP-OpInf.",
    measured=f"On the plate at r = {plate_ranks[-1]}, the optimization error is "
    f"{'above' if share[-1] > 0.01 else 'below'} 1% of that error for SP-G, and "
    f"{'below' if ratio < 1e-6 else 'above'} 1e-6 of it for GP-OpInf.",
    holds=share.min() > 0.01 and share.max() <= 1 and ratio < 1e-6,
    change="exact derivatives",
    detail=f"{share[-1]:.2g} and {ratio:.1e}",
)
