"""Many files give the run that one file would, and a missing or odd one is named."""

import pickle
from pathlib import Path

import h5py
import meshio
import numpy as np
import pytest
import scipy.io
import xarray
from numpy.testing import assert_array_equal

from gpo_helpers.files import sequence, views
from gpo_helpers.files.read import read_snapshots

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

T, X = np.arange(12) / 4, np.linspace(0, 1, 6)
U = np.random.default_rng(0).normal(size=(6, 12))


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def npz(name, u, t):
    np.savez(f"{name}.npz", u=u, t=t, x=X)


def mat(name, u, t):
    scipy.io.savemat(f"{name}.mat", {"u": u, "t": t, "x": X})


def hdf5(name, u, t):
    with h5py.File(f"{name}.h5", "w") as file:
        file["u"], file.attrs["time"] = u, t


def netcdf(name, u, t):
    data = xarray.Dataset({"u": (("x", "time"), u.reshape(6, -1))}, {"time": np.ravel(t), "x": X})
    data.to_netcdf(f"{name}.nc")


def table(name, u, t):
    rows = np.column_stack([np.ravel(t), u.reshape(6, -1).T])
    np.savetxt(f"{name}.csv", rows, delimiter=",", header="t,a,b,c,d,e,f", comments="")


def profile(name, u, t):
    np.savetxt(f"{name}.txt", np.column_stack([X, u]), header=f"t = {t}\nx u")


def npy(name, u, t):
    np.save(f"{name}.npy", u.reshape(2, 3))


def column(name, u, t):
    np.savetxt(f"{name}.txt", u)


def matrix(name, u, t):
    np.savetxt(f"{name}.txt", u.reshape(2, 3))


def vtu(name, u, t):
    meshio.Mesh(np.outer(X, [1, 0, 0]), [("line", [[0, 1]])], {"u": u}).write(f"{name}.vtu")


def steps(write):
    for j, t in enumerate(T):
        write(f"step_{j}", U[:, j], t)


def check(path, **options):
    states, t = read_snapshots(path, **options)
    assert_array_equal(states, U)
    assert_array_equal(t, T)
    lazy = pickle.loads(pickle.dumps(read_snapshots(path, lazy=True, **options)[0]))
    assert_array_equal(lazy[1:5, 3:11], U[1:5, 3:11])


@pytest.mark.parametrize("write", [npz, mat, hdf5, netcdf, table, profile])
def test_a_file_for_each_step(write):
    steps(write)
    check("step_*")
    assert_array_equal(read_snapshots(sorted(Path().iterdir()), dt=2)[1], 8 * T)


@pytest.mark.parametrize("write", [npy, column, matrix, vtu])
def test_steps_without_times(write):
    steps(write)
    with pytest.raises(ValueError, match=r"step_0.*dt="):
        read_snapshots("step_*")
    check(sorted(Path().iterdir()), dt=0.25)
    check("step_*", time=T)
    with pytest.raises(ValueError, match="11 entries, but the 12 files"):
        read_snapshots("step_*", time=T[1:])


@pytest.mark.parametrize("write", [npz, mat, hdf5, netcdf, table])
def test_parts_of_a_restarted_run(write):
    write("start", U[:, :4], T[:4])
    write("more", U[:, 4:11], T[4:11])
    write("end", U[:, 11:], T[11:])
    check("*")
    write("more", U[:, 2:11], T[2:11] + 1e-15 * (T[2:11] < 1))
    with pytest.warns(UserWarning, match="2 snapshots written twice"):
        check("*")
    write("more", -U[:, 3:11], T[3:11])
    with pytest.raises(ValueError, match=r"more\.\w+ goes back to t = 0\.75.* start\."):
        read_snapshots("*")


def test_parts_without_times_keep_the_order_of_the_list():
    np.save("b.npy", U[:, :5])
    np.save("a.npy", U[:, 4:])
    with pytest.warns(UserWarning, match="written twice"):
        check(["b.npy", "a.npy"], dt=0.25, time_axis=1)


@pytest.mark.parametrize("write", [npz, hdf5, netcdf, table])
def test_a_snapshot_that_one_file_has_twice(write):
    again = [*range(5), *range(4, 12)]
    write("run", U[:, again], T[again])
    with pytest.warns(UserWarning, match="the snapshot written twice, from index 5"):
        assert_array_equal(read_snapshots("run.*")[0], U)
    write("run", U[:, [*range(12), 0]], T[again])
    with pytest.raises(ValueError, match="repeats at index 5"):
        read_snapshots("run.*")


def test_times_in_the_names_are_ordered_as_numbers():
    for j, t in enumerate(T):
        npy(f"u_{t:g}", U[:, j], t)
    check("u_*.npy", dt=0.25)


def test_a_missing_file_is_named():
    steps(npz)
    files = list(Path().iterdir())
    Path("step_7.npz").unlink()
    with pytest.raises(FileNotFoundError, match="step_7"):
        read_snapshots(files)
    with pytest.raises(ValueError, match=r"step_7\.npz is missing"):
        read_snapshots("step_*", dt=0.25)
    with pytest.warns(UserWarning, match=r"step_7\.npz is missing"):
        assert_array_equal(read_snapshots("step_*")[1], np.delete(T, 7))
    with pytest.raises(FileNotFoundError, match=r"matches stop_\*"):
        read_snapshots("stop_*")


@pytest.mark.parametrize("j", [0, 7])
@pytest.mark.parametrize("odd", [{"u": X[:5]}, {"v": X}, {"u": X * np.nan}, None])
def test_an_odd_file_is_named(j, odd):
    steps(npz)
    path = Path(f"step_{j}.npz")
    np.savez(path, t=T[j], **odd) if odd else path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(ValueError, match=rf"step_{j}\.npz(: .*(NaN|truncated)| holds .*, but)"):
        read_snapshots("step_*")


def test_times_in_different_units_are_refused():
    for name, part, unit in (("a", slice(6), "seconds"), ("b", slice(6, 12), "hours")):
        time = ("time", T[part], {"units": unit})
        xarray.Dataset({"u": (("x", "time"), U[:, part])}, {"time": time}).to_netcdf(f"{name}.nc")
    with pytest.raises(ValueError, match=r"b\.nc .* hours"):
        read_snapshots("*.nc")
    check("*.nc", dt=0.25)


@pytest.mark.parametrize("write", [npz, table])
def test_lazy_states_stay_in_their_files(write):
    steps(write)
    lazy, _ = read_snapshots("step_*", lazy=True)
    write("step_3", X, T[3])
    next(Path().glob("step_9.*")).unlink()
    assert_array_equal(lazy[:, 3], X)


def test_a_long_read_shows_progress(monkeypatch):
    bars = []
    for module in (sequence, views):
        monkeypatch.setattr(module, "progress", lambda items, task: bars.append(task) or items)
    for j in range(30):
        np.save(f"{j}.npy", X + j)
    read_snapshots("*.npy", dt=1)
    assert {"Opening files", "Reading"} <= set(bars)


def test_dates_count_from_the_first_file():
    for j in range(3):
        dates = np.datetime64("2020-01-30") + np.arange(4 * j, 4 * j + 4)
        part = xarray.Dataset({"u": (("x", "time"), U[:, 4 * j : 4 * j + 4])}, {"time": dates})
        part.to_netcdf(f"{j}.nc")
    with pytest.warns(UserWarning, match="days since 2020-01-30"):
        assert_array_equal(read_snapshots(Path().glob("*.nc"))[1], np.arange(12))


def test_a_few_matrices_may_be_parts():
    np.save("1.npy", U[:, :6])
    np.save("2.npy", U[:, 6:])
    with pytest.warns(UserWarning, match="each file for one snapshot.*time_axis="):
        read_snapshots("*.npy", dt=0.25)
    check("*.npy", dt=0.25, time_axis=1)
