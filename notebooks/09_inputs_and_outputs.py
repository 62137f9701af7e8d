# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Inputs and outputs
#
# *Can a model that has seen one force follow another?*
#
# A driven system has the port-Hamiltonian form
#
# $$\dot x = (J - R)\,\nabla H(x) + B u, \qquad y = B^\top \nabla H(x), \qquad
# \frac{dH}{dt} \le u^\top y.$$
#
# The product of the input $u$ and the output $y$ is the power supplied. Stack them under the
# gradient and the derivative, and this is the paper's regression again, with a larger operator:
#
# $$\begin{bmatrix} \dot x \\ -y \end{bmatrix} =
# \begin{bmatrix} D & B \\ -C & -S \end{bmatrix}
# \begin{bmatrix} \nabla H \\ u \end{bmatrix}.$$
#
# If that operator is dissipative, the model is *passive*: it never gives back more energy than it
# was given. All snapshots here come from SciPy, and the verdicts are on claims of our own.

# %% tags=["parameters"]
scale = "quick"  # or "paper"
out = None  # folder for figures, tables and claims; None keeps nothing
masses = 100
chain_ranks = [4, 8, 12, 16]
rod_rank = 10
toda_rank = 14  # for each of its two fields

# %%
import numpy as np
import sympy
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag
from scipy.signal import lsim

import gpo_helpers as gpo
from gpo_helpers import plots

study = gpo.Study("inputs_and_outputs", globals())


def errors(rom, states, t, inputs):
    """The relative errors of the projection and of the model."""
    projection = rom.basis.decompress(rom.basis.compress(states))
    prediction = rom.predict(states[:, 0], t, inputs=inputs)
    return [gpo.relative_error(states, other) for other in (projection, prediction)]


# %% [markdown]
# ## A chain of masses
#
# Masses $m = 4$ hang on springs $k = 4$, each with a damper, and a force pushes the first. This is
# the test of Geng, Ju, Kramer and Wang (CMAME 442, 118042, 2025). We train on a fading chirp, and
# test on a sawtooth. Both are given as values held over each interval.

# %%
K = 4 * gpo.stiffness_matrix(masses, 1.0, "dirichlet").toarray()
K[0, 0] = 4  # the pushed end is free
A = block_diag(K, np.eye(masses) / 4)
D, B = np.kron([[0, 1], [-1, -1]], np.eye(masses)), np.eye(2 * masses)[:, [masses]]
full = (D @ A, B, B.T @ A, 0)

t = np.linspace(0, 10, 2001)
chirp, sawtooth = np.exp(-t / 2) * np.sin(t**2), t % 2 - 1
_, velocity, seen = lsim(full, chirp, t, interp=False)
unseen = lsim(full, sawtooth, t, interp=False)[2].T

# %%
basis = gpo.pod(seen.T, max(chain_ranks))
data = gpo.project(seen.T, t, gpo.Energy(A), basis, inputs=chirp[:-1], outputs=velocity)
chains = [gpo.fit(data, rank=r, structure="dissipative") for r in chain_ranks]
projection, error = np.transpose([errors(rom, unseen, t, sawtooth[:-1]) for rom in chains])

# %% tags=["fold"]
fig, (left, right) = plots.panels(2)
plots.history(t, {"training": chirp, "test": sawtooth}, "force $u$", ax=left)
plots.against_rank(
    chain_ranks, {"projection": projection, "matched": error}, "relative error, sawtooth", ax=right
)
study.figure(
    fig,
    "chain",
    caption="A chain of masses, trained on a chirp and tested on a sawtooth: the forces, and the "
    "error against the rank.",
)

# %% [markdown]
# The sawtooth looks nothing like the chirp, yet the model stays near the best that its basis
# allows. It has learnt the system, and not the run.

# %% tags=["fold"]
worst = np.max(error / projection)
study.finding(
    "unseen-input",
    "chain",
    says="The chain follows an unseen sawtooth within 3 times the projection error, at each rank.",
    measured="Within 3 times." if worst < 3 else f"Up to {worst:.0f} times.",
    holds=worst < 3,
    detail=f"At most {worst:.2f} times.",
)

# %% [markdown]
# ## The power balance, and the frequency response
#
# Each time step stores exactly what is supplied, less what is dissipated. And `linearize` gives a
# state-space model, whose transfer function $G(s) = C\,(s I - A)^{-1} B + D$ we compare with the
# full one.

# %%
balance = chains[-1].energy_balance(unseen[:, 0], t, inputs=sawtooth[:-1])
omega = np.geomspace(0.05, 30, 80)


def response(A, B, C, D):
    return np.array(
        [(C @ np.linalg.solve(1j * w * np.eye(len(A)) - A, B) + D).item() for w in omega]
    )


systems = {f"r = {rom.basis.rank}": rom.linearize() for rom in (chains[0], chains[-1])}
G = {"full model": response(*full)}
G |= {name: response(s.A, s.B, s.C, s.D) for name, s in systems.items()}

# %% tags=["fold"]
fig, (left, middle, right) = plots.panels(3)
plots.energy_balance(balance, ax=left)
plots.history(omega, {name: np.abs(g) for name, g in G.items()}, "$|G|$", log=True, ax=middle)
misses = {name: np.abs(G[name] / G["full model"] - 1) for name in systems}
plots.history(omega, misses, "relative error of $G$", log=True, ax=right)
for ax in (middle, right):
    ax.set(xscale="log", xlabel=r"angular frequency $\omega$")
study.figure(
    fig,
    "power",
    caption="The chain's energy balance under the sawtooth, and the frequency response of two "
    "models against the full one.",
)

# %% [markdown]
# The response is best at high frequencies, which move only the first few masses. A slow force
# reaches masses that ten seconds of training never moved, so no model can know of them.

# %% tags=["fold"]
defect = np.abs(balance.stored - balance.supplied + balance.dissipated).max() / balance.supplied[-1]
passive = all(G[name].real.min() > 0 for name in systems)
study.finding(
    "power-balance",
    "power",
    says="The power balance holds to round-off, and Re G is positive at each frequency.",
    measured="The defect is below 1e-11." if defect < 1e-11 else f"The defect is {defect:.0e}.",
    holds=defect < 1e-11 and passive,
    detail=f"The defect is {defect:.0e}.",
)

# %% [markdown]
# ## A driven boundary
#
# In the rod $\theta_t = 0.1\,\theta_{xx} - \theta^3$, the inputs are the temperatures of both ends.
# The outputs are the heat fluxes there. We train on three runs with random ends, and test on a
# fourth.

# %%
n, t, theta = 60, np.linspace(0, 4, 401), sympy.Symbol("theta")
K = 0.1 * gpo.stiffness_matrix(n, 1 / (n + 1), "dirichlet").toarray()
energy, B = gpo.Energy(K, theta**4 / 4), -K[0, 1] * np.eye(n)[:, [0, -1]]


def heat(frequencies):
    def ends(time):
        return np.tanh(3 * time) ** 2 * np.sin(frequencies * time + frequencies).sum(axis=1)

    def rate(time, y):
        return B @ ends(time) - K @ y - y**3

    states = solve_ivp(rate, (0, 4), np.zeros(n), "LSODA", t, rtol=1e-10, atol=1e-12).y
    U = np.transpose([ends(time) for time in t])
    return states, U, B.T @ (B @ U - energy.gradient(states))


*runs, (states, U, flux) = map(heat, np.random.default_rng(0).uniform(1, 6, (4, 2, 3)))
seen, inputs, outputs = zip(*runs, strict=True)
rod = gpo.fit(
    seen, t, energy, rank=rod_rank, structure="dissipative", inputs=inputs, outputs=outputs
)
x = rod.simulate(states[:, 0], t, inputs=U)
rod_errors, flux_error = (
    errors(rod, states, t, U),
    gpo.relative_error(flux, rod.output(x, inputs=U)),
)

# %% tags=["fold"]
fig, (left, middle, right) = plots.panels(3)
plots.space_time(np.linspace(0, 1, n), t, states, r"$\theta$", ax=left)
plots.space_time(np.linspace(0, 1, n), t, rod.basis.decompress(x) - states, "error", ax=middle)
plots.history(
    t, {"full model": flux[0], "matched": rod.output(x, inputs=U)[0]}, "output at $x = 0$", ax=right
)
study.figure(
    fig,
    "boundary",
    caption="A rod with driven ends, on an unseen run: its temperature, the model's error, and "
    "the flux at one end.",
)

# %% [markdown]
# The flux depends on the input directly, so the fit has found a feedthrough $S$. Without
# `outputs=`, the model would take $y = B^\top \nabla H$, and miss it.

# %% tags=["fold"]
holds = rod_errors[1] < 3 * rod_errors[0] and flux_error < 0.01
study.finding(
    "driven-boundary",
    "boundary",
    says="The rod is within 3 times the projection error, and its fluxes within 1%.",
    measured="Both hold." if holds else "One of them fails.",
    holds=holds,
    detail=f"{rod_errors[1] / rod_errors[0]:.2f} times, and {flux_error:.0e}.",
)

# %% [markdown]
# ## A nonlinear lattice
#
# Toda's springs have the energy $e^s - s$ in their stretch $s$. No polynomial operator holds that,
# but here it is one term of $H$. An input may also be a function of time.

# %%
n, t, s = 40, np.linspace(0, 30, 601), sympy.Symbol("s")
stretch = np.hstack([np.eye(n) - np.eye(n, k=1), np.zeros((n, n))])
energy = gpo.Energy(np.diag(np.repeat([0.0, 1], n)), sympy.exp(s) - s, {s: stretch})


def sweep(time):
    return np.sin(time**2 / 25)


def tones(time):
    return 0.6 * np.sin(0.7 * time) + 0.3 * np.sin(1.6 * time)


def push(force):
    def rate(time, y):
        pull = force(time) * np.eye(n)[0] - stretch[:, :n].T @ np.expm1(stretch @ y) - 0.3 * y[n:]
        return np.append(y[n:], pull)

    return solve_ivp(rate, (0, 30), np.zeros(2 * n), "DOP853", t, rtol=1e-10, atol=1e-12).y


toda = gpo.fit(
    push(sweep), t, energy, rank=toda_rank, blocks=2, structure="dissipative", inputs=sweep
)
states = push(tones)
toda_errors = errors(toda, states, t, tones)

# %% tags=["fold"]
fig, (left, right) = plots.panels(2)
plots.space_time(np.arange(n), t, stretch @ states, "stretch $s$", ax=left)
left.set_xlabel("spring")
nearest = toda.basis.decompress(toda.basis.compress(states))
both = {"projection": nearest, "matched": toda.predict(states[:, 0], t, inputs=tones)}
size = np.linalg.norm(states, axis=0).max()
gaps = {name: np.linalg.norm(y - states, axis=0)[1:] / size for name, y in both.items()}
plots.history(t[1:], gaps, "relative error", log=True, ax=right)
study.figure(
    fig,
    "toda",
    caption="A Toda lattice under an unseen force, and the errors of the model and of the "
    "projection.",
)

# %% [markdown]
# What limits this model is its basis: the new force drives shapes that the old one did not. More
# training runs help where more modes cannot.

# %% tags=["fold"]
ratio = toda_errors[1] / toda_errors[0]
study.finding(
    "nonlinear-input",
    "toda",
    says="The Toda lattice follows an unseen force within 1.3 times the projection error.",
    measured="Within 1.3 times." if ratio < 1.3 else f"{ratio:.1f} times.",
    holds=ratio < 1.3,
    detail=f"{ratio:.2f} times.",
)
study.record(chain_ratio=worst, flux_error=flux_error, toda_ratio=ratio)
