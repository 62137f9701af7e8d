# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Your own data
#
# You have snapshots from your own solver, and you know the energy $H$ of your equation, or at least
# its form. How do you get from that file to a reduced model that you can trust?
#
# This notebook is a template: **read, look, write the energy, check it, fit, validate, save.**
# Copy it, set `path`, and rewrite the cell of step 3. Without a `path` it first makes a small file
# with SciPy alone. It runs the same at both scales.
#
# For one field on a line with a polynomial potential, the parameters are enough, so that
# `gpo run your_own_data -p path run.mat -p structure dissipative ...` needs no editing.

# %% tags=["parameters"]
scale = "quick"
out = None  # folder for the figures and the model; None keeps nothing
path = None  # your file; None makes the example
states_name = None  # the variable that holds the snapshots; None finds it
time_name = None  # the variable that holds the times; None finds it
dt = None  # the step, for a file without times
time_axis = None  # where the file does not settle it
length = 2.0  # of the domain
boundary = "periodic"  # or "dirichlet", "neumann"
scheme = "fourier"  # or "difference": the one that is closer to your solver's
stiffness = 0.005  # a in the energy of step 3
quadratic = 0.0  # c₂
cubic = -1 / 6  # c₃
quartic = -1 / 12  # c₄
learn = False  # True finds c₂, c₃ and c₄ from the snapshots, in place of the values above
structure = "conservative"  # or "dissipative", "gradient_flow"
rank = 16
refine = False
held_out = 0.25  # the share of the snapshots, at the end, that the fit never sees

# %%
import numpy as np
import sympy
from scipy.integrate import solve_ivp
from scipy.io import savemat

import gpo_helpers as gpo
from gpo_helpers import plots

study = gpo.Study("your_own_data", globals())

# %% [markdown]
# ## An example file
#
# Gardner's equation describes internal waves in the ocean:
#
# $$u_t = -\left(\tfrac12 u^2 + \tfrac13 u^3 + 0.005\, u_{xx}\right)_x, \qquad 0 \le x < 2.$$
#
# We solve it with Fourier derivatives and an explicit Runge–Kutta method, which knows nothing of
# the energy. We save it as a colleague might: in single precision, with one snapshot to a row.


# %%
def gardner(_, u):
    ik = 1j * np.pi * np.arange(u.size // 2 + 1)
    flux = np.fft.rfft(u**2 / 2 + u**3 / 3) + 0.005 * ik**2 * np.fft.rfft(u)
    return -np.fft.irfft(ik * flux)


file = path or study.folder / "gardner.mat"
if not path:
    grid, times = np.linspace(0, 2, 64, endpoint=False), np.linspace(0, 8, 801)
    start = -0.4 * np.cos(np.pi * grid)
    run = solve_ivp(gardner, (0, 8), start, "DOP853", times, rtol=1e-8, atol=1e-10)
    savemat(file, {"U": run.y.T.astype("float32"), "time": times, "x": grid})

# %% [markdown]
# ## 1. Read
#
# `read_snapshots` finds the variables and the time axis, and gives one snapshot to a column. If
# the file allows two readings, it stops and names the argument that settles the matter.

# %%
states, t = gpo.read_snapshots(file, states_name, time_name, dt=dt, time_axis=time_axis)
n, k = states.shape
x = np.arange(n) * length / n
seen = round((1 - held_out) * k)
print(f"{k} snapshots of {n} values, from t = {t[0]:g} to {t[-1]:g}; the fit will see {seen}")

# %% [markdown]
# ## 2. Look
#
# A model of rank $r$ lives in the span of $r$ modes, so it can be no better than the projection of
# the snapshots on them. The singular values tell how many modes are worth having.

# %%
sigma = gpo.pod(states[:, :seen], min(3 * rank, n, seen)).singular_values

# %% tags=["fold"]
fig, (left, right) = plots.panels(2)
plots.space_time(x, t, states, label="$u$", ax=left)
modes = np.arange(1, sigma.size + 1)
plots.against_rank(
    modes, {"snapshots": sigma / sigma[0]}, ylabel=r"$\sigma_r / \sigma_1$", ax=right
)
right.axvline(rank, color="grey", linestyle=":")
study.figure(
    fig,
    "snapshots",
    caption="The snapshots in the file, and their singular values. The dotted line marks the "
    "chosen rank.",
)

# %% [markdown]
# In the example the singular values fall steadily and then level off near $10^{-8}$. That floor is
# the rounding to single precision: modes beyond it describe noise. The dotted line is our rank.
#
# ## 3. Write the energy
#
# Write the equation as $\dot u = D\,\nabla H(u)$. Only $H$ is needed, since $D$ is what we learn.
# For Gardner's equation $D = \partial_x$, which is skew, and $H$ has the form
#
# $$H(u) = \tfrac{a}{2}\, u^\top K u + \sum_i \left(c_2 u_i^2 + c_3 u_i^3 + c_4 u_i^4\right),$$
#
# where $K$ is minus the second derivative. A factor common to all terms, such as the cell size,
# only rescales $D$. The manual's page on your own data lists the energies of other equations.

# %%
spacing = length / (n + 1 if boundary == "dirichlet" else n)
K = gpo.stiffness_matrix(n, spacing, boundary, scheme)

u = sympy.Symbol("u")
energy = gpo.Energy(stiffness * K, potential=quadratic * u**2 + cubic * u**3 + quartic * u**4)

# %% [markdown]
# ### If you do not know the coefficients
#
# Leave them as symbols, and `fit` finds them together with $D$. One term, here the first, must have
# a known factor. Each value comes with an uncertainty, and a warning says if the snapshots cannot
# tell. With `learn = True` the rest of the notebook uses this energy; the example only shows it.

# %%
options = {"rank": rank, "structure": structure, "refine": refine}
c2, c3, c4 = unknown = sympy.symbols("c2 c3 c4")
form = gpo.Energy(stiffness * K, c2 * u**2 + c3 * u**3 + c4 * u**4, (u,), parameters=unknown)
if learn or not path:
    learnt = gpo.fit(states[:, :seen], t[:seen], form, learn=unknown, **options)
if learn:
    energy = learnt.energy

# %% tags=["fold"]
if learn or not path:
    values = np.array([learnt.coefficients[c] for c in unknown])
    spreads = [s if np.isfinite(s := learnt.uncertainties[c]) else "unbounded" for c in unknown]
    columns = {"coefficient": unknown, "as written": np.array([quadratic, cubic, quartic], float)}
    columns |= {"learnt": values, "uncertainty": spreads}
    floor = float(f"{abs(values).max() / 100:.0e}")  # smaller entries hardly matter
    study.table(columns, "coefficients", floor=floor)

# %% [markdown]
# ## 4. Check it against the data
#
# A wrong sign or factor in $H$ is the commonest mistake, and the snapshots expose it before any
# fit: a conservative system keeps $H$ constant, and a dissipative one never lets it rise. To show
# what a mistake looks like, we also double the first term.

# %%
H = energy(states)
mistaken = H + gpo.Energy(stiffness * K)(states)

# %% tags=["fold"]
curves = {"our energy": H - H[0], "first term doubled": mistaken - mistaken[0]}
fig = plots.history(t, curves, "$H(t) - H(0)$")
study.figure(
    fig,
    "energy",
    caption="The energy along the snapshots, as written and with one term doubled. A wrong "
    "energy shows before any fit.",
)

# %% [markdown]
# With the right energy the example's curve is flat. If yours is not, compare $H$ term by term with
# the equation, and check that `length`, `boundary` and `scheme` are those of your solver.
#
# ## 5. Fit
#
# The report sets the error of replaying the training snapshots beside the projection error, which
# is its lower limit. If they are far apart, try `refine=True` or another rank.

# %%
rom = learnt if learn else gpo.fit(states[:, :seen], t[:seen], energy, **options)
rom

# %% [markdown]
# ## 6. Validate
#
# Replaying the training data proves little. So we run the model from the first snapshot to the
# very end, through times that neither the basis nor the operator has seen.

# %%
prediction = rom.predict(states[:, 0], t)
projection = rom.basis.decompress(rom.basis.compress(states))
results = {"model": prediction, "projection": projection}

errors = {
    name: [gpo.relative_error(states[:, part], y[:, part]) for part in np.s_[:seen, seen:]]
    for name, y in results.items()
}
study.table({"relative error": ["training", "held out"], **errors})
study.record(training_error=errors["model"][0], held_out_error=errors["model"][1])

# %% tags=["fold"]
size = np.linalg.norm(states, axis=0).max()
curves = {name: np.linalg.norm(y - states, axis=0) / size for name, y in results.items()}

fig, (left, right) = plots.panels(2, height=4.8)
plots.history(t, curves, "relative error", log=True, training_end=t[seen - 1], ax=left)
plots.profiles(x, t, states, prediction, t[[0, seen - 1, -1]], difference=True, ax=right)
study.figure(
    fig,
    "validation",
    caption="The model's error beside the least that its basis allows, on and beyond the "
    "training interval (left), and three of its profiles (right).",
)

# %% [markdown]
# Read the two curves together. If the projection error jumps after the training interval, as it
# does in the example, the solution has left the basis, and only more snapshots or a higher rank can
# help. If the model's error grows alone, the operator is at fault. A better test still is a run
# from another initial state: `fit` takes a list of runs, so train on some and predict the others.
#
# ## 7. Save
#
# One HDF5 file holds the basis, the operator and the energy. It contains no code, and the model
# that comes back from it needs neither the snapshots nor this notebook.

# %%
rom.save(study.folder / "model.h5", overwrite=True)

again = gpo.load(study.folder / "model.h5")
print("same prediction after loading:", np.array_equal(again.predict(states[:, 0], t), prediction))
