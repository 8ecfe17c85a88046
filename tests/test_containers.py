"""What HDF5, NetCDF, MATLAB and PyTorch files hold beside plain arrays."""

import re
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pytest
import torch
from helpers import save_h5, save_mat73, solved, told, unsolved
from scipy import io

import dcrm

pytestmark = pytest.mark.usefixtures("in_a_folder_with_spaces")
F, K = np.random.default_rng(0).integers(1, 30, (2, 2, 8, 6)).astype(float)
EXPECTED = dcrm.solve(source=F, coefficient=K).solution


def test_packed_hdf5_is_unpacked_and_its_gaps_masked(capsys):
    packed = (1000 * F - 500).astype(np.int16)
    packed[:, 3, 2] = -1
    with h5py.File("in.h5", "w") as file:
        file["source"] = packed
        file["source"].attrs.update(
            scale_factor=0.001, add_offset=0.5, _FillValue=-1, units="W", run=2
        )
    solution, said = told(capsys, "in.h5")
    np.testing.assert_allclose(solution, dcrm.solve(source=F, mask=packed > 0).solution)
    assert all(part in said for part in ("times 0.001", "in 'W'", "'run' passed over"))


def save_netcdf(kind, x):
    with netCDF4.Dataset("in.nc", "w", format=kind) as file:
        file.title = "a plate"
        for name, values in {"time": [0, 1], "y": np.linspace(3, 0, 6), "x": x}.items():
            file.createDimension(name, None if name == "time" else len(values))
            file.createVariable(name, "f4", (name,))[:] = values
        source = file.createVariable("source", "i2", ("time", "y", "x"), fill_value=-32767)
        source.scale_factor, source.add_offset = 0.001, 1.0
        source[:] = np.ma.masked_where(F[0, 3, 2] == F, F).mT[:, ::-1]
        file.createVariable("coefficient", "f8", ("x", "y"))[:] = K[0, :, ::-1]


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET"])
def test_netcdf_takes_axes_from_names_and_size_from_coordinates(kind, capsys):
    save_netcdf(kind, np.arange(8) + 10)
    solution, said = told(capsys, "in.nc")
    fields = {"source": F, "coefficient": K[0], "mask": F[0, 3, 2] != F, "size": (7, 3)}
    np.testing.assert_allclose(solution, dcrm.solve(**fields).solution, atol=1e-6)
    assert all(part in said for part in ("starts at (10, 0)", "'title'"))
    save_netcdf(kind, np.arange(8) ** 2)
    assert "not evenly spaced" in unsolved("in.nc")


def test_netcdf_past_the_limit_is_refused_unread():
    with netCDF4.Dataset("in.nc", "w") as file:
        for name in "xy":
            file.createDimension(name, 10**6)
        file.createVariable("source", "f8", ("y", "x"), compression="zlib")
    assert "past the limit" in unsolved("in.nc")


@pytest.mark.parametrize("link", [h5py.SoftLink("/inputs/k"), h5py.ExternalLink("k.h5", "k")])
def test_links_are_followed_or_refused_by_name(link):
    save_h5("in.h5", {"source": F, "coefficient": link})
    assert re.search("'coefficient' is a link to .*k', which is missing", unsolved("in.h5"))
    save_h5("k.h5", {"k": K})
    save_h5("in.h5", {"source": F, "coefficient": link, "inputs/k": K, "loop": h5py.SoftLink("/")})
    np.testing.assert_allclose(solved("in.h5", "--ignore", "inputs/k"), EXPECTED)


def test_a_virtual_data_set_needs_all_its_parts():
    def save(parts):
        layout = h5py.VirtualLayout(F.shape, "f8")
        for index in range(parts):
            layout[index] = h5py.VirtualSource(f"part{index}.h5", "f", F.shape[1:])
        with h5py.File("in.h5", "w") as file:
            file.create_virtual_dataset("source", layout)

    save_h5("part0.h5", {"f": F[0]})
    save(1)
    assert "cover 48 of its 96" in unsolved("in.h5")
    save(2)
    assert "'part1.h5' is missing" in unsolved("in.h5")
    save_h5("part1.h5", {"f": F[1]})
    np.testing.assert_allclose(solved("in.h5"), dcrm.solve(source=F).solution)


@pytest.mark.parametrize("name", ["in.pt", "v5.mat", "v73.mat"])
def test_nested_values_are_reached_and_never_dropped(name):
    if name == "in.pt":
        torch.save({"source": torch.tensor(F), "coefficient": {"k": torch.tensor(K)}}, name)
    elif name == "v5.mat":
        io.savemat(name, {"source": F, "coefficient": {"k": K}})
    else:
        save_mat73(name, {"source": F, "coefficient/k": K})
    assert "'coefficient/k'" in unsolved(name)
    for key in ("coefficient/k", "coefficient.k"):
        np.testing.assert_allclose(solved(name, "--keys", f"coefficient={key}"), EXPECTED)


def test_a_grid_that_keys_leaves_over_is_named(capsys):
    np.savez("in.npz", f=F, a=K)
    assert re.search("'a'.*--ignore", unsolved("in.npz", "--keys", "source=f"))
    said = told(capsys, "in.npz", "--keys", "source=f", "--ignore", "a")[1]
    assert "Warning" not in said
    assert re.search("passed over +the keys 'a'", said)


def test_a_stack_with_its_samples_last(capsys):
    stack = np.random.default_rng(0).normal(size=(33, 33, 5))
    io.savemat("in.mat", {"source": stack})
    assert re.search("33 samples of 33 x 5.*MATLAB.*--samples last", unsolved("in.mat"))
    expected = dcrm.solve(source=np.moveaxis(stack, -1, 0)).solution
    np.testing.assert_allclose(solved("in.mat", "--samples", "last"), expected)
    assert "Warning" not in told(capsys, "in.mat", "--samples", "first")[1]
    np.save("f.npy", stack[..., :3])
    assert "colours" in unsolved("f.npy")
    np.save("f.npy", stack[:5, :5])
    assert "--dim 3" in unsolved("f.npy")


@pytest.mark.parametrize("name", ["in.npz", "in.h5", "in.mat"])
def test_the_key_cells_in_each_container(name):
    fields = {"coefficient": K, "source": 1.0, "cells": ["coefficient"]}
    save = {
        "in.npz": lambda path, arrays: np.savez(path, **arrays),
        "in.h5": save_h5,
        "in.mat": io.savemat,
    }
    save[name](name, fields)
    np.testing.assert_allclose(solved(name), dcrm.solve(**fields).solution)


def test_what_a_folder_holds_beside_its_data_is_named(capsys):
    Path("set/more").mkdir(parents=True)
    np.save("set/source.npy", F)
    Path("set/coefficient.xlsx").write_text("")
    assert "'coefficient.xlsx', 'more'" in told(capsys, "set")[1]


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_netcdf_masks_what_was_never_written_and_reads_unsigned_bytes(kind):
    with netCDF4.Dataset("in.nc", "w", format=kind) as file:
        axes = file.createDimension("x", 8), file.createDimension("y", 6)
        file.createVariable("source", "i2", axes)[:7] = F[0, :7]
        coefficient = file.createVariable("coefficient", "i1", axes)
        coefficient[:] = np.uint8(K[0] + 200).view("i1")
        coefficient._Unsigned, coefficient.valid_range = "true", np.uint8([1, 250]).view("i1")
    fields = dcrm.read("in.nc")
    np.testing.assert_array_equal(fields["coefficient"], K[0] + 200)
    assert fields["mask"].all(1).tolist() == [True] * 6 + [False]
    Path("in.nc").write_bytes(Path("in.nc").read_bytes()[:-20])
    assert "truncated" in unsolved("in.nc")


def test_a_missing_value_that_the_type_cannot_hold_masks_nothing():
    with netCDF4.Dataset("in.nc", "w") as file:
        axes = file.createDimension("x", 3), file.createDimension("y", 3)
        source = file.createVariable("source", "u1", axes)
        source[:] = 241
        source.setncattr("missing_value", np.int16(-9999))
    with h5py.File("in.h5", "w") as file:
        file.create_dataset("source", data=np.full((3, 3), 241, "u1")).attrs[
            "missing_value"
        ] = -9999
    for name in ("in.nc", "in.h5"):
        assert (dcrm.read(name)["source"] == 241).all()
