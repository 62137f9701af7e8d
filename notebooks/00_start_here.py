# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Start here
#
# *Given snapshots of a large simulation and its energy, can we learn a small model that obeys the
# same energy law?*
#
# Waves, elastic solids and phase fields all take the form
#
# $$\dot y = D \nabla H(y), \qquad \text{so that} \qquad
# \frac{dH}{dt} = \nabla H^\top D\, \nabla H.$$
#
# A skew $D$ conserves the energy $H$, and one with $D + D^\top \preceq 0$ can only lower it.
# **Gradient Preserving Operator Inference** keeps this form. It compresses the snapshots to a few
# modes, $y \approx \Phi y_r$, and fits a small $D_r$ of the same kind in
#
# $$\dot y_r = D_r\, \Phi^\top \nabla H(\Phi y_r).$$
#
# The energy law then holds by construction, however far the model runs from its data.
#
# ## A model in ten lines
#
# We watch three pulses on a string until $t = 10$, and predict a fourth until $t = 30$.

# %% tags=["parameters"]
scale = "quick"  # this notebook is the same at the scale "paper"
out = None  # folder for figures and claims; None keeps nothing
rank = 12  # modes for the displacement, and as many for the velocity

# %%
import numpy as np

import gpo_helpers as gpo

problem = gpo.Wave(n=400, dt=0.01)
t, later = np.linspace(0, 10, 1001), np.linspace(0, 30, 601)
runs = [problem.solve(t, mu) for mu in (6, 10, 14)]
rom = gpo.fit(runs, t, problem.energy(), rank=rank, blocks=2, structure="conservative")

truth = problem.solve(later, mu=8)
prediction = rom.predict(truth[:, 0], later)
print(f"Relative error on the unseen pulse: {gpo.relative_error(truth, prediction):.1%}")

# %% [markdown]
# A model reports on its own fit. The projection error is the least that its modes allow.

# %%
rom

# %% [markdown]
# ## The idea in one picture

# %% tags=["fold"]
from gpo_helpers import plots

study, x, u = gpo.Study("start_here", globals()), problem.x, slice(problem.n)
fig, (snapshots, modes, operator, future) = plots.panels(4)
plots.space_time(x, t, runs[1][u], title="1. Take snapshots", ax=snapshots)
modes.set_prop_cycle(color=["0", "0.3", "0.55", "0.75"])
modes.plot(x, rom.basis.modes[u, :4])
modes.set(xlabel="$x$", ylabel=r"first modes, $\Phi$", title="2. Compress them")
top = abs(rom.operator).max()
fig.colorbar(operator.imshow(rom.operator, "RdBu_r", vmin=-top, vmax=top), label="$D_r$")
operator.set(xlabel="column", ylabel="row", title="3. Fit a skew operator")
operator.grid(False)
plots.space_time(x, later, prediction[u], title="4. Predict a new pulse, for longer", ax=future)
study.figure(
    fig,
    "idea",
    caption="The method in four steps: take snapshots, compress them to a few modes, fit a "
    "small skew operator, and predict a new pulse for three times as long.",
)

# %% [markdown]
# The fit was never told that velocity drives displacement and displacement drives velocity. It
# found those two blocks of $D_r$ in the data. Since $D_r$ is skew, the prediction keeps its energy
# to round-off:

# %% tags=["fold"]
H = problem.energy()(prediction)
drift, error = np.ptp(H) / H[0], gpo.relative_error(truth, prediction)
study.finding(
    "start-energy",
    "idea",
    says="A prediction keeps its energy, for a pulse and at times that the model never saw.",
    measured=f"The relative drift is {'below' if drift < 1e-10 else 'above'} 1e-10.",
    holds=drift < 1e-10,
    detail=f"Drift {drift:.0e}.",
)
study.record(error=error, energy_drift=drift)

# %% [markdown]
# To see what `fit` does, read [The method from scratch](11_from_scratch.ipynb): it builds the
# paper's method in some forty lines.
#
# ## Explore
#
# In JupyterLab, the cell below gives sliders for the rank $r$, the pulse's steepness $\mu$ and the
# time. *Matched* is this package's default method and *GP-OpInf* the paper's. *SP-G* is the
# yardstick that is told $D$.

# %%
data = gpo.project(runs, t, problem.energy(), gpo.pod(runs, 24, blocks=2))
solutions = {mu: problem.solve(t, mu) for mu in (5, 8, 12, 15)}
gpo.explore(problem, t, solutions, data, [3, 6, 12, 24], methods=["matched", "paper", "SP-G"])

# %% [markdown]
# ## Where to go next
#
# | Notebook | Its question | In the paper |
# |---|---|---|
# | [From scratch](11_from_scratch.ipynb) | What does the method do, line by line? | Section 3 |
# | [Wave](01_wave.ipynb) | Why must $D_r$ be exactly skew? | Figures 1–7, Table 1 |
# | [KdV](02_kdv.ipynb) | Does it carry a nonlinear wave? | Figures 8–11 |
# | [Plate](03_plate.ipynb) | What of a stiff solid in three dimensions? | Figures 12–14 |
# | [Allen–Cahn, 1D](04_allen_cahn_1d.ipynb) | What if the energy falls? | Figures 15–18 |
# | [Allen–Cahn, 2D](05_allen_cahn_2d.ipynb) | Does it follow moving interfaces? | Figures 19–21 |
# | [Error theory](06_error_theory.ipynb) | How large can the error be? | Theorem 1 |
# | [Beyond the paper](07_beyond_the_paper.ipynb) | Can it be more accurate? | |
# | [Your own data](08_your_own_data.ipynb) | How do I fit my snapshots? | |
# | [Inputs and outputs](09_inputs_and_outputs.ipynb) | Can it follow another force? | |
# | [Parameters](10_parameters_and_unknown_energies.ipynb) | What if $H$ varies, or is unknown? | |
#
# The paper is by Geng, Singh, Ju, Kramer and Wang. Each notebook has its settings in its first code
# cell: change one, and choose *Run All Cells*.
