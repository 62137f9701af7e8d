# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Parameters and unknown energies
#
# *What if the equation changes from run to run, or a coefficient of it is unknown?*
#
# One idea serves both. The energy and the operator are sums, whose coefficients are symbols:
#
# $$\dot x = D(\mu)\,\nabla H(x; \mu), \qquad D(\mu) = \sum_j w_j(\mu)\,D_j, \qquad
# H = \sum_i \theta_i(\mu)\,H_i.$$
#
# A symbol is either given for each run, or learnt. All snapshots here come from SciPy, and the
# verdicts are on claims of our own.

# %% tags=["parameters"]
scale = "quick"  # or "paper"
out = None  # folder for figures, tables and claims; None keeps nothing
rank = 12  # for each field of the damped wave
dampings = [0.05, 0.5, 0.05, 0.5, 0.25]  # of the training runs
speeds = [0.8, 0.8, 1.2, 1.2, 1.0]  # likewise: the squared speeds c
learning_rank = 20
noise = 1e-5  # relative, on the snapshots from which the equation is recovered

# %%
import ipywidgets
import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sparse
import sympy
from scipy.integrate import solve_ivp

import gpo_helpers as gpo
from gpo_helpers import plots
from gpo_helpers.base.progress import live_notebook

study = gpo.Study("parameters_and_unknown_energies", globals())

# %% [markdown]
# ## A sweep over damping and speed
#
# In $u_{tt} = c\,u_{xx} - u^3 - g\,u_t$, the speed belongs to the energy and the damping to the
# operator:
#
# $$H = c \sum_j \tfrac12 (u_x)_j^2 + \sum_j \left[\tfrac12 v_j^2 + \tfrac14 u_j^4\right], \qquad
# D = D_0 + g\,D_1.$$

# %%
n, t = 128, np.linspace(0, 15, 301)
x, (u, v, c, g) = np.linspace(-10, 10, n, endpoint=False), sympy.symbols("u v c g")
K, one = gpo.stiffness_matrix(n, 20 / n), sparse.eye_array(n)
strain = gpo.Energy(sparse.block_diag([K, 0 * one]))
rest = gpo.Energy(sparse.block_diag([0 * one, one]), u**4 / 4, fields=(u, v))
start = np.append(1.5 * np.exp(-(x**2) / 2), 0 * x)


def solve(damping, speed):
    def rate(_, y):
        return np.append(y[n:], -speed * (K @ y[:n]) - y[:n] ** 3 - damping * y[n:])

    return solve_ivp(rate, (0, 15), start, "DOP853", t, rtol=1e-9, atol=1e-11).y


# %%
runs, values = list(map(solve, dampings, speeds)), {g: dampings, c: speeds}
options = {"rank": rank, "blocks": 2, "structure": "dissipative", "parameters": values}
affine = gpo.fit(runs, t, c * strain + rest, operator_terms=[1, g], **options)
options["parameters"] = {c: speeds}
constant = gpo.fit(runs, t, c * strain + rest, check=False, **options)

# %% [markdown]
# The second model has one $D$ for all dampings. We test both along $c = 1$, inside and outside the
# training range. A list of values runs in one call.

# %%
tests = np.linspace(0, 1, 9)
truths = [solve(damping, 1) for damping in tests]
predictions = {
    "projection": [affine.basis.decompress(affine.basis.compress(y)) for y in truths],
    "matched, constant D": [constant.predict(start, t, parameters={c: 1})] * tests.size,
    "matched, affine D": affine.predict(start, t, parameters={g: tests, c: 1}),
}
errors = {
    name: np.array([*map(gpo.relative_error, truths, ys)]) for name, ys in predictions.items()
}

G, C = np.meshgrid(np.linspace(0.05, 0.5, 10), np.linspace(0.8, 1.2, 10))
sensor = affine.predict(start, [0, 6], parameters={g: G.ravel(), c: C.ravel()}, at=[3 * n // 4])

# %% tags=["fold"]
fig, (left, right) = plots.panels(2)
left.axvspan(min(dampings), max(dampings), color="0.93", zorder=0)
plots.against_rank(tests, errors, "relative error", xlabel="damping $g$", ax=left)
picture = right.pcolormesh(G, C, sensor[:, 0, -1].reshape(G.shape))
right.grid(False)
right.plot(dampings, speeds, "wo", markeredgecolor="k")
right.set(xlabel="damping $g$", ylabel="squared speed $c$")
fig.colorbar(picture, label="$u$ at $x = 5$ and $t = 6$")
study.figure(
    fig,
    "sweep",
    caption="Errors at unseen dampings, with the training range shaded, and 100 predictions at "
    "one sensor. Dots mark the five training runs.",
)

# %% [markdown]
# With the term $g\,D_1$, the model stays near the projection, even at twice the largest damping
# that it has seen. Each $D_j$ is dissipative, so the energy falls at every $g \ge 0$.

# %% tags=["fold"]
worst = np.max(errors["matched, affine D"] / errors["projection"])
study.finding(
    "affine-operator",
    "sweep",
    says="From five runs, the model is within 3 times the projection error for 0 ≤ g ≤ 1.",
    measured="Within 3 times." if worst < 3 else f"Up to {worst:.0f} times.",
    holds=worst < 3,
    detail=f"At most {worst:.2f} times.",
)

# %% [markdown]
# A new parameter costs no work on the grid, so each move of a slider below is a new simulation.


# %% tags=["fold"]
def view(damping=0.2, speed=1.0):
    parameters = {g: damping, c: speed}
    _, (left, right) = plots.panels(2)
    plots.space_time(x, t, affine.predict(start, t, parameters=parameters, at=slice(n)), ax=left)
    plots.eigenvalues(affine.eigenvalues(parameters=parameters), ax=right)
    plt.show()


if live_notebook():
    ipywidgets.interact(view, damping=(0, 1, 0.05), speed=(0.6, 1.4, 0.05))
else:
    view()

# %% [markdown]
# ## An equation from its snapshots
#
# These snapshots obey $u_t = -u u_x - 0.0025\,u_{xxx}$, but we pretend to know only that
#
# $$H = \sum_j \left[0.00125\,(u_x)_j^2 + a_2 u_j^2 + a_3 u_j^3 + a_4 u_j^4\right].$$
#
# One term must be known, since $D$ absorbs a factor on all of $H$. The truth is $a_3 = -1/6$, and
# $a_2 = a_4 = 0$.

# %%
t_kdv, k = np.linspace(0, 1, 201), 1j * np.pi * np.arange(65)


def kdv(_, y):
    return -np.fft.irfft(k * np.fft.rfft(y**2 / 2) + 0.0025 * k**3 * np.fft.rfft(y))


cosine = np.cos(np.pi * np.linspace(-1, 1, 128, endpoint=False))
clean = solve_ivp(kdv, (0, 1), cosine, "DOP853", t_kdv, rtol=1e-9, atol=1e-9).y
states = clean + noise * clean.std() * np.random.default_rng(0).standard_normal(clean.shape)

# %%
a = sympy.symbols("a2:5")
A = 0.0025 * gpo.stiffness_matrix(128, 2 / 128, scheme="fourier")
guess = gpo.Energy(A, a[0] * u**2 + a[1] * u**3 + a[2] * u**4, parameters=a)
found = gpo.fit(states, t_kdv, guess, rank=learning_rank, structure="conservative", learn=a)
values, spreads = (np.array([d[s] for s in a]) for d in (found.coefficients, found.uncertainties))
print(
    *(f"{symbol} = {round(value, 3) + 0:g}" for symbol, value in zip(a, values, strict=True)),
    sep=", ",
)

# %% tags=["fold"]
misses = np.abs(values - [0, -1 / 6, 0])
fig, (left, right) = plots.panels(2)
plots.space_time(np.linspace(-1, 1, 128), t_kdv, states, ax=left)
sizes = {"coefficient": np.abs(values), "its uncertainty": spreads, "its true error": misses}
plots.against_rank([2, 3, 4], sizes, "size", xlabel="power of $u$", ax=right)
right.set_xticks([2, 3, 4])
study.figure(
    fig,
    "learning",
    caption="KdV snapshots, and the three coefficients learnt from them, with their uncertainties "
    "and their true errors.",
)

# %% [markdown]
# Only the cubic coefficient stands clear of its uncertainty, so the other two terms can go. Where
# the data cannot tell a coefficient, `fit` warns.

# %% tags=["fold"]
holds = misses.max() < 1e-3 and np.all(misses < 3 * spreads)
study.finding(
    "learnt-coefficients",
    "learning",
    says="Each coefficient of KdV is found to within 1e-3, and to within three uncertainties.",
    measured="Both hold." if holds else "One of them fails.",
    holds=holds,
    detail=f"The largest error is {misses.max():.0e}, or {np.max(misses / spreads):.1f} "
    "uncertainties.",
)

# %% [markdown]
# ## No energy at all
#
# For a linear system, `energy="quadratic"` finds an $H = \tfrac12 x^\top A x$ with $A \succ 0$.
# That proves the model stable, though this $H$ need not be the physical energy. We train on the
# paper's wave until $t = 10$, and run ten times as long.

# %%
wave, t_long = gpo.Wave(n=500, dt=0.02), np.linspace(0, 100, 5001)
long_run = wave.solve(t_long, 5)
basis = gpo.pod(long_run[:, :501], 16, blocks=2, cotangent_lift=True)
options = {"basis": basis, "structure": "conservative"}
known, without = (
    gpo.fit(long_run[:, :501], t_long[:501], H, **options).predict(long_run[:, 0], t_long)
    for H in (wave.energy(), "quadratic")
)

# %% tags=["fold"]
fig, (ax,) = plots.panels()
gaps = {
    "error with H found": without - long_run,
    "distance from the model with H known": without - known,
}
size = np.linalg.norm(long_run, axis=0).max()
envelopes = {
    name: np.maximum.accumulate(np.linalg.norm(y, axis=0))[1:] / size for name, y in gaps.items()
}
plots.history(t_long[1:], envelopes, "largest so far, relative", log=True, training_end=10, ax=ax)
study.figure(
    fig,
    "quadratic",
    caption="The wave, run ten times as long as it was trained, with its true energy and with one "
    "found from the snapshots.",
)

# %% [markdown]
# The error does not grow, and it is that of the basis. The two models drift apart slowly, and at
# $t = 100$ are still nearer to each other than to the full wave.

# %% tags=["fold"]
ratio = gpo.relative_error(long_run, without) / gpo.relative_error(long_run, known)
study.finding(
    "unknown-quadratic",
    "quadratic",
    says="Without H, the wave's error to t = 100 is within 1.2 times that with H known.",
    measured="Within 1.2 times." if ratio < 1.2 else f"{ratio:.1f} times.",
    holds=ratio < 1.2,
    detail=f"{ratio:.2f} times.",
)
study.record(sweep_ratio=worst, cubic_error=misses[1], quadratic_ratio=ratio)
