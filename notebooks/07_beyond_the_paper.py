# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Beyond the paper
#
# *How close can a learned model come to the best that its basis allows?*
#
# No model beats the **projection** of the snapshots on its basis. Four models try to reach it:
#
# | Model | Its operator $D_r$ |
# |---|---|
# | **SP-G** | is the projection of the true $D$, which a user seldom has |
# | **GP-OpInf** | is fitted to finite differences, as in the paper |
# | **matched** | is fitted to the pairs that a time step satisfies: the default of `gpo.fit` |
# | **refined** | is then fitted to whole trajectories: `refine=True` |
#
# The verdicts here are on claims of our own. The quick scale tries fewer ranks and noise levels,
# has 1,000 points for the paper's KdV in place of 4,000, and a longer step for its wave.

# %% tags=["parameters"]
scale = "quick"  # or "paper"
out = None  # folder for figures, tables and claims; None keeps nothing
n = None  # grid points of the paper's KdV; None: by scale
ranks = None  # of the search for plateaus; None: by scale
refined_ranks = None  # None: by scale
noise_levels = None  # relative to the snapshots; None: by scale
noise_rank = 14
smooth_ranks = [9, 15, 21, 27, 33, 39]  # of the search for the second plateau
gordon_ranks = [4, 8, 12, 16]  # for each field of the sine-Gordon equation
damping = 0.5  # the peak of γ in the damped wave
damped_rank = 19  # for each of its fields

# %%
import numpy as np
import scipy.sparse as sparse
import sympy
from scipy.integrate import solve_ivp
from scipy.signal import resample

import gpo_helpers as gpo
from gpo_helpers import plots

study = gpo.Study("beyond_the_paper", globals())
n = study.pick(1000, 4000, n)
ranks = study.pick([20, 40, 60, 80], [*range(20, 121, 10)], ranks)
refined_ranks = study.pick([10, 14], [*range(8, 21, 2)], refined_ranks)
noise_levels = study.pick([1e-4, 1e-3], [1e-5, 1e-4, 3e-4, 1e-3], noise_levels)

# %%
LEARNED = {"GP-OpInf": {"method": "paper"}, "matched": {}, "refined": {"refine": True}}


def models(data, energy, D, structure="conservative", refine=False, dt=None):
    found = {"SP-G": gpo.galerkin(D, energy, data.basis, dt)}
    for name in LEARNED if refine else ("GP-OpInf", "matched"):
        found[name] = gpo.fit(data, structure=structure, check=False, **LEARNED[name])
    return found


def errors(roms, data):
    measures = {name: gpo.error_measures(rom, data) for name, rom in roms.items()}
    relative = {name: e.relative for name, e in measures.items()}
    return {"projection": next(iter(measures.values())).relative_projection} | relative


def curves(rows):
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


# %% [markdown]
# ## The plateaus
#
# The paper learns from central differences, and then steps with the average vector field method
# (AVF). The two disagree by $O(\Delta t^2)$, and no rank removes that. But an AVF step is itself
# an equation of the form $z = D f$:
#
# $$\underbrace{\frac{x_{k+1} - x_k}{\Delta t}}_{z_k} = D_r
# \underbrace{\int_0^1 \nabla H_r\big((1 - s)\,x_k + s\,x_{k+1}\big)\,ds}_{f_k}.$$
#
# Matched pairs are these $z_k$ and $f_k$, at the projected snapshots.

# %%
dt = study.pick(2e-3, 1e-3)
problems = {
    "KdV": (gpo.KdV(n=n), np.linspace(0, 20, 2001), np.array(ranks)),
    "wave": (gpo.Wave(dt=dt), np.linspace(0, 10, round(10 / dt) + 1), 2 * np.array(ranks)),
}
plateaus = {}
for name, (problem, t, sizes) in problems.items():
    states, energy = problem.solve(t), problem.energy()
    data = gpo.project(states, t, energy, gpo.pod(states, max(sizes), problem.blocks))
    fitted = (models(data.truncate(r), energy, problem.operator) for r in gpo.progress(sizes, name))
    plateaus[name] = curves([errors(roms, data) for roms in fitted])

# %% tags=["fold"]
fig, axes = plots.panels(2)
for ax, (name, (_, _, sizes)) in zip(axes, problems.items(), strict=True):
    plots.against_rank(sizes, plateaus[name], "relative error", title=name, ax=ax)
study.figure(
    fig,
    "plateaus",
    caption="On the paper's own snapshots, GP-OpInf levels off, while matched pairs follow the "
    "intrusive model down.",
)

# %% [markdown]
# GP-OpInf levels off, and the matched model follows SP-G down without knowing $D$. These snapshots
# come from AVF itself, which is the best case. From here on they come from SciPy.

# %% tags=["fold"]
worst = max(np.max((e["matched"] / e["SP-G"]) ** 2) for e in plateaus.values())
study.finding(
    "no-plateau",
    "plateaus",
    says="On KdV and the wave, the matched model's squared error is within 5 times SP-G's.",
    measured="Within 5 times." if worst <= 5 else f"Up to {worst:.0f} times.",
    detail=f"At most {worst:.1f} times.",
    holds=worst <= 5,
)

# %% [markdown]
# ## The second plateau
#
# Another solver's snapshots follow the exact flow, and not the AVF step, so pairs of order 2 level
# off in their turn. Pairs of **order 4** take the mean of $\nabla H_r$ along a spline through the
# snapshots, and the model steps by energy-preserving collocation. Here is the BBM equation
# $u_t - u_{xxt} = -(u + u^2/2)_x$, with $H = \sum_j (u_j^2/2 + u_j^3/6)$, at a height of the pulse
# that no model has seen.

# %%
x, k = np.linspace(-20, 20, 200, endpoint=False), 2 * np.pi * np.fft.rfftfreq(200, 0.2)
t, (u, v) = np.linspace(0, 40, 401), sympy.symbols("u v")
energy = gpo.Energy(np.eye(x.size), u**3 / 6)


def bbm(_, y):
    return np.fft.irfft(-1j * k / (1 + k**2) * np.fft.rfft(y + y**2 / 2))


*runs, test = (
    solve_ivp(bbm, (0, 40), height / np.cosh(x / 4) ** 2, "DOP853", t, rtol=1e-11, atol=1e-13).y
    for height in (0.8, 1, 1.2, 1.1)
)
basis = gpo.pod(runs, max(smooth_ranks))
data, unseen = gpo.project(runs, t, energy, basis), gpo.project(test, t, energy, basis)
OPTIONS = {
    "GP-OpInf": {"method": "paper"},
    "matched, order 2": {"order": 2},
    "matched, order 4": {"order": 4},
}
second = curves(
    [
        errors(
            {
                name: gpo.fit(data, rank=r, structure="conservative", **o)
                for name, o in OPTIONS.items()
            },
            unseen,
        )
        for r in smooth_ranks
    ]
)

# %% tags=["fold"]
fig, (ax,) = plots.panels()
plots.against_rank(smooth_ranks, second, "relative error, unseen height", ax=ax)
study.figure(
    fig,
    "second_plateau",
    caption="On snapshots from another solver, pairs of order 2 level off too, and those of order "
    "4 follow the projection.",
)

# %% [markdown]
# Each order of the pairs has its plateau, and that of order 4 lies below this picture. The default
# tries both, since order 2 is cheaper and, at low ranks, as good.

# %% tags=["fold"]
two, four = (second[f"matched, order {order}"][-1] / second["projection"][-1] for order in (2, 4))
study.finding(
    "second-plateau",
    "second_plateau",
    says="On BBM at the highest rank, order 4 is within 3 times the projection error, and "
    "order 2 is over 10 times it.",
    measured="Both hold." if four < 3 < 10 < two else f"The factors are {four:.1f} and {two:.0f}.",
    holds=four < 3 < 10 < two,
    detail=f"The factors are {four:.1f} and {two:.0f}.",
)

# %% [markdown]
# ## Refinement
#
# In Zabusky and Kruskal's experiment, $u_t = -u u_x - 0.0025\,u_{xxx}$ breaks a cosine into
# solitons. Its energy $H = \sum_j \left[0.00125\,(u_x)_j^2 - u_j^3 / 6\right]$ is indefinite, so
# keeping it does not hold a model near the data, and a small residual in each step can add up to a
# large error. We solve it with Fourier modes, and save it on a finer grid.


# %%
def derivative(y, order=1):
    k = np.pi * np.arange(len(y) // 2 + 1)
    return np.fft.irfft((1j * k) ** order * np.fft.rfft(y.T)).T


def kdv(_, y):
    return -derivative(y**2 / 2) - 0.0025 * derivative(y, 3)


t, x = np.linspace(0, 1, 201), np.linspace(-1, 1, 512, endpoint=False)
coarse = solve_ivp(kdv, (0, 1), np.cos(np.pi * x[::4]), "DOP853", t, rtol=1e-10, atol=1e-10).y
states = resample(coarse, x.size)
energy = gpo.Energy(0.0025 * gpo.stiffness_matrix(512, 2 / 512, scheme="fourier"), -(u**3) / 6)
D = derivative(np.eye(x.size))

# %% [markdown]
# Refinement minimises the error of the trajectory itself, over the same skew matrices. SP-G gets
# a short step.

# %%
data = gpo.project(states, t, energy, gpo.pod(states, max(refined_ranks)))
sweep = [
    models(data.truncate(r), energy, D, refine=True, dt=1e-3)
    for r in gpo.progress(refined_ranks, "Ranks")
]
replay = curves([errors(roms, data) for roms in sweep])

# %% tags=["fold"]
size = np.linalg.norm(states[:, 0])
growth = {name: gpo.error_measures(m, data).history ** 0.5 / size for name, m in sweep[0].items()}
fig, (left, middle, right) = plots.panels(3)
plots.space_time(x, t, states, ax=left)
plots.against_rank(refined_ranks, replay, "relative error", ax=middle)
plots.history(t, growth, "relative error", log=True, title=f"r = {refined_ranks[0]}", ax=right)
study.figure(
    fig,
    "refinement",
    caption="Zabusky and Kruskal's solitons. The intrusive model fails, and a fit to the whole "
    "trajectory comes nearest to the projection.",
)

# %% [markdown]
# SP-G fails here, although it knows $D$. The basis holds the snapshots, but misses most of
# $\nabla H$, and more modes hardly help. A learned operator makes up for what is missing, and the
# refined one for nearly all of it.

# %% tags=["fold"]
above = {name: np.max(replay[name] / replay["projection"]) for name in ("matched", "refined")}
study.finding(
    "refined-replay",
    "refinement",
    says="Refinement brings Zabusky and Kruskal's solitons within 5 times the projection error.",
    measured="Within 5 times." if above["refined"] <= 5 else "More than 5 times at some rank.",
    detail=f"At most {above['refined']:.1f} times; unrefined, up to {above['matched']:.0f}.",
    holds=above["refined"] <= 5,
)

# %% [markdown]
# ## Noisy snapshots
#
# A difference divides the noise by $\Delta t$, and $\nabla H$ takes its second derivative in
# space. So when the default finds noise, it smooths the modes and averages neighbouring pairs. We
# add white noise to the same snapshots, and compare each model with the clean run.

# %%
white = np.random.default_rng(0).standard_normal(states.shape) * np.sqrt(np.mean(states**2))
options = {"rank": noise_rank, "structure": "conservative", "check": False}
rows = []
for level in gpo.progress(noise_levels, "Noise"):
    roms = {
        name: gpo.fit(states + level * white, t, energy, **options, **LEARNED[name])
        for name in LEARNED
    }
    predictions = {name: rom.predict(states[:, 0], t) for name, rom in roms.items()}
    rows.append({name: gpo.relative_error(states, y) for name, y in predictions.items()})
noise = curves(rows)

# %% tags=["fold"]
fig, (left, right) = plots.panels(2)
plots.against_rank(
    noise_levels,
    {"the noise": noise_levels} | noise,
    "relative error",
    xlabel="relative noise",
    ax=left,
)
left.set(xscale="log", title=f"r = {noise_rank}")
last = {name: roms[name].basis.modes[:, -1] for name in ("GP-OpInf", "matched")}
plots.history(x, last, "last mode", title=f"noise {noise_levels[-1]:g}", ax=right)
right.set_xlabel("$x$")
study.figure(
    fig,
    "noise",
    caption="Errors from noisy snapshots, measured on the clean run, and a mode before and after "
    "smoothing.",
)

# %% [markdown]
# The last mode shows what goes wrong: its roughness is small, but a second derivative makes it
# large. With smooth modes, the default's error hardly grows with the noise.

# %% tags=["fold"]
gain = noise["GP-OpInf"][-1] / noise["matched"][-1]
study.finding(
    "noise",
    "noise",
    says="At the highest noise, the default is at least twice as near to the clean data as GP- "
    "OpInf.",
    measured="By a factor of 2 or more." if gain > 2 else f"By a factor of {gain:.1f}.",
    holds=gain > 2,
    detail=f"The factor is {gain:.1f}.",
)

# %% [markdown]
# ## An energy that is no polynomial
#
# The sine-Gordon equation $u_{tt} = u_{xx} - \sin u$ has the state $[u; v]$, with $v = u_t$, and
#
# $$H = \sum_j \left[\tfrac12 v_j^2 + \tfrac12 (u_x)_j^2 + 1 - \cos u_j\right], \qquad
# D = J = \begin{bmatrix} 0 & I \\ -I & 0 \end{bmatrix}.$$
#
# A polynomial model would need extra variables for the sine. Here it is one more term of $H$.

# %%
points, length = 128, 20
x = np.linspace(-length / 2, length / 2, points, endpoint=False)
K, one = gpo.stiffness_matrix(points, length / points), sparse.eye_array(points)
A, J = sparse.block_diag([K, one]), sparse.block_array([[None, one], [-one, None]])


def solve(force, start, t, gamma=0):
    def rhs(_, y):
        return np.append(y[points:], -K @ y[:points] - force(y[:points]) - gamma * y[points:])

    return solve_ivp(rhs, t[[0, -1]], start, "DOP853", t, rtol=1e-10, atol=1e-12).y


# %% [markdown]
# The models see a pulse until $t = 30$, and are judged until $t = 45$.

# %%
energy = gpo.Energy(A, potential=1 - sympy.cos(u), fields=(u, v))
t, seen = np.linspace(0, 45, 901), 601
states = solve(np.sin, np.append(2 / np.cosh(x / 1.5), 0 * x), t)
basis = gpo.pod(states[:, :seen], max(gordon_ranks), blocks=2)
data = gpo.project(states[:, :seen], t[:seen], energy, basis)
whole = gpo.project(states, t, energy, basis)
sweep = [models(data.truncate(r), energy, J, dt=0.01) for r in gordon_ranks]
H = {name: rom.reduced_energy(rom.simulate(states[:, 0], t)) for name, rom in sweep[-1].items()}

# %% tags=["fold"]
fig, (left, middle, right) = plots.panels(3)
plots.space_time(x, t, states[:points], ax=left)
gordon = curves([errors(roms, whole) for roms in sweep])
plots.against_rank(gordon_ranks, gordon, "relative error", ax=middle)
H = {"full model": energy(states)} | H
plots.drift(t, H, training_end=t[seen - 1], ax=right)
study.figure(
    fig,
    "sine_gordon",
    caption="Sine-Gordon, whose energy is no polynomial: the solution, the errors beyond the "
    "training time, and the drift of H.",
)

# %% tags=["fold"]
drift = np.ptp(H["matched"]) / H["matched"][0]
study.finding(
    "non-polynomial-energy",
    "sine_gordon",
    says="The matched model keeps an energy that is no polynomial, beyond its training data too.",
    measured="The drift is below 1e-11." if drift < 1e-11 else f"The drift is {drift:.0e}.",
    holds=drift < 1e-11,
    detail=f"The drift is {drift:.1e}.",
)

# %% [markdown]
# ## Conservation and dissipation together
#
# The wave $u_{tt} = u_{xx} - u - u^3 - \gamma(x)\,u_t$ loses energy only where $\gamma > 0$:
#
# $$D = J - R, \qquad R = \begin{bmatrix} 0 & 0 \\ 0 & \operatorname{diag} \gamma \end{bmatrix},
# \qquad -\frac{dH}{dt} = \nabla H^\top R\, \nabla H = \sum_j \gamma_j v_j^2.$$
#
# `structure="dissipative"` asks only that $R \succeq 0$. *Does the fit find where the damping is?*
# One run cannot tell, because many $J$ and $R$ explain it. So we train on ten runs from random long
# waves, and test on another.

# %%
gamma = damping * np.exp(-(((x - 3) / 3) ** 2))
R = sparse.block_diag([0 * one, sparse.diags_array(gamma)])
energy = gpo.Energy(A, potential=u**2 / 2 + u**4 / 4, fields=(u, v))
t = np.linspace(0, 10, 1001)
waves = np.random.default_rng(0).standard_normal((11, 2, 4, 2)) @ [1, 1j]  # runs, fields, modes
starts = np.fft.irfft(waves, points, norm="forward") / 12
*runs, test = (solve(lambda y: y + y**3, start.ravel(), t, gamma) for start in starts)
basis = gpo.pod(runs, damped_rank, blocks=2)
roms = models(gpo.project(runs, t, energy, basis), energy, J - R, "dissipative", dt=0.01)

# %% [markdown]
# SP-G holds the true $R$, as the basis sees it. To draw a model's $\gamma$, we lift its $R_r$ to
# the grid and apply it to a constant velocity.

# %%
V = basis.modes[points:]
profile, power = {"full model": gamma}, {"full model": gamma @ test[points:] ** 2}
for name, rom in roms.items():
    profile[name] = V @ rom.R @ V.sum(axis=0)
    power[name] = rom.dissipated_power(rom.simulate(test[:, 0], t))

# %% tags=["fold"]
fig, (left, middle, right) = plots.panels(3)
plots.history(
    x, {name: profile[name] for name in ("full model", "matched")}, r"damping $\gamma$", ax=left
)
misses = {
    name: np.abs(power[name] - power["full model"]) / power["full model"].max() for name in roms
}
plots.history(t, misses, "relative error of the power, unseen run", log=True, ax=middle)
picture = right.imshow(roms["matched"].R, cmap="RdBu_r", vmin=-damping / 2, vmax=damping / 2)
left.set_xlabel("$x$")
right.set(title="$R_r$, matched", xlabel="modes of $u$, then of $v$")
right.grid(False)
fig.colorbar(picture, shrink=0.7)
study.figure(
    fig,
    "damping",
    caption="The damping found from snapshots alone, the error of the dissipated power on an "
    "unseen run, and the fitted R.",
)

# %% [markdown]
# With snapshots this dense, all three models give the power about equally well.
# The fit was not told that only the velocity is damped, yet three blocks of $R_r$ are nearly empty.
# Its last rows and columns are the least certain, because the runs hardly excite those modes.

# %% tags=["fold"]
whole_R = gpo.relative_error(roms["SP-G"].R, roms["matched"].R)
off = [gpo.relative_error(c["full model"], c["matched"]) for c in (profile, power)]
study.finding(
    "damping",
    "damping",
    says="From snapshots alone, the fit finds the damping and the dissipated power to within 1%.",
    measured="Both are within 1%." if max(off) < 0.01 else f"One is off by {max(off):.0%}.",
    holds=max(off) < 0.01,
    detail=f"γ is off by {off[0]:.1e}, the power by {off[1]:.1e}, all of R by {whole_R:.0%}.",
)
study.record(above_projection=above["refined"], noise_gain=gain, damping_error=off[0])

# %% [markdown]
# ## Which to use
#
# The matched model costs little more than a regression, and is the default. Refine it when its
# report shows a training error well above the projection error. `docs/accuracy.md` compares both
# with the unstructured models of `opinf`, at later times and unseen parameters too.
