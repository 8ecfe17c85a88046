"""Containers whose few bytes describe too much, and MATLAB's compact storage of doubles."""

import struct
import zipfile
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
from scipy import io, sparse

import dcrm
from dcrm._support import memory

pytestmark = pytest.mark.usefixtures("in_a_folder_with_spaces")
GRID = np.arange(1.0, 21).reshape(4, 5)


def assert_refused(name, cause, **options):
    with pytest.raises(dcrm.InputError, match=cause):
        dcrm.read(name, physics="poisson", **options)


@pytest.mark.parametrize("name", ["in.h5", "in.nc", "in.mat"])
@pytest.mark.parametrize(
    ("levels", "links", "cause"), [(12, 5, "over 100,000 entries"), (40, 1, "nested over 20 deep")]
)
def test_hard_links_are_counted_each_time(name, levels, links, cause):
    with h5py.File(name, "w") as file:
        file["source"], group = GRID, file
        for _ in range(levels):
            inner = group.create_group("0")
            group.update({str(k): inner for k in range(1, links)})
            group = inner
    assert_refused(name, cause)


def test_groups_that_all_link_to_each_other_are_refused():
    with h5py.File("in.h5", "w") as file:
        for group in [file.create_group(str(k)) for k in range(12)]:
            group.update({f"to{k}": h5py.SoftLink(f"/{k}") for k in range(12)})
    assert_refused("in.h5", "over 100,000 entries")


def test_virtual_data_sets_that_share_their_parts_are_refused():
    with h5py.File("in.h5", "w") as file:
        file["0"] = np.ones((8, 8))
        for level in range(1, 8):
            layout = h5py.VirtualLayout((8, 8), "f8")
            for row in range(8):
                layout[row] = h5py.VirtualSource(".", str(level - 1), (8, 8))[row]
            file.create_virtual_dataset(str(level), layout)
    assert_refused("in.h5", "over 100,000 entries", keys={"source": "7"})


@pytest.mark.parametrize("share", [lambda v: [v] * 9, lambda v: dict.fromkeys("abcdefghi", v)])
def test_shared_references_in_a_pickle_are_counted_each_time(share):
    value = [1.0]
    for _ in range(12):
        value = share(value)
    torch.save({"source": value}, "in.pt")
    assert_refused("in.pt", "over 100,000 entries")


def test_a_list_that_holds_itself_is_refused_and_a_plain_one_is_read():
    (loop := []).append(loop)
    torch.save({"source": loop}, "in.pt")
    assert_refused("in.pt", "nested over 20 deep")
    torch.save({"source": GRID.tolist()}, "in.pt")
    np.testing.assert_array_equal(dcrm.read("in.pt")["source"], GRID)


def test_a_pt_file_that_was_zipped_again_is_read():
    torch.save({"source": torch.tensor(GRID)}, "a.pt")
    with zipfile.ZipFile("a.pt") as old, zipfile.ZipFile("b.pt", "w", zipfile.ZIP_DEFLATED) as new:
        for member in old.namelist():
            new.writestr(member, old.read(member))
    np.testing.assert_array_equal(dcrm.read("b.pt")["source"], GRID)


def element(kind, data):
    return struct.pack("<2I", kind, len(data)) + data + bytes(-len(data) % 8)


def matrix(name, kind, shape, *contents):
    """Return a MATLAB v5 matrix. Its `kind` is 1 for a cell array and 6 for doubles."""
    flags, dimensions = element(6, struct.pack("<2I", kind, 0)), np.int32(shape).tobytes()
    return element(14, b"".join([flags, element(5, dimensions), element(1, name), *contents]))


def save_mat(variable):
    packed = zlib.compress(variable)
    start = b"MATLAB 5.0 MAT-file".ljust(124) + b"\0\1IM"
    Path("in.mat").write_bytes(start + struct.pack("<2I", 15, len(packed)) + packed)
    return "in.mat"


def test_doubles_that_matlab_stored_as_bytes_are_doubles():
    values = element(2, np.uint8(GRID).tobytes("F"))
    plain = dcrm.read(save_mat(matrix(b"source", 6, GRID.shape, values)))
    save_mat(matrix(b"runs", 1, (1, 1), matrix(b"", 6, GRID.shape, values)))
    for fields in (plain, dcrm.read("in.mat", keys={"source": "runs/1"})):
        assert (fields["source"].dtype, fields["source"].tolist()) == (float, GRID.tolist())


@pytest.mark.parametrize("compressed", [False, True])
def test_a_struct_keeps_its_complex_values_and_its_other_members(compressed):
    run = {"z": GRID * 1j, "f": sparse.csc_array(GRID), "n": "text", "c": [{"k": np.uint8(1)}]}
    io.savemat("in.mat", {"run": run}, do_compression=compressed)
    options = {"keys": {"source": "run/f"}, "ignore": ["run/z", "run/n", "run/c/1/k"]}
    np.testing.assert_array_equal(dcrm.read("in.mat", **options)["source"], GRID)
    assert_refused(
        "in.mat", "complex", keys={"source": "run/z"}, ignore=[*options["ignore"], "run/f"]
    )


def test_matlabs_cell_arrays_are_measured_before_they_are_loaded():
    assert_refused(save_mat(matrix(b"c", 1, (10**5, 10**4))), "over 100,000 entries")
    nested = element(14, b"")
    for _ in range(500):
        nested = matrix(b"c", 1, (1, 1), nested)
    assert_refused(save_mat(nested), "nested over 20 deep")


@pytest.mark.parametrize("kind", ["npz", "mat", "cell", "pt"])
def test_an_array_that_is_loaded_whole_is_checked_from_its_header(kind, monkeypatch):
    monkeypatch.setattr(memory, "available", lambda *_: 1e9)
    shape, name = (2 * 10**6, 9, 9), f"in.{kind}"
    if kind == "npz":
        with zipfile.ZipFile(name, "w") as archive, archive.open("source.npy", "w") as file:
            header = {"descr": "<f8", "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(file, header)
    elif kind == "mat":
        save_mat(matrix(b"source", 6, shape))
    elif kind == "cell":
        name = save_mat(matrix(b"c", 1, (1, 1), matrix(b"", 6, shape)))
    else:
        torch.save({"source": torch.ones(9, 9, dtype=torch.float64).expand(shape)}, name)
    assert_refused(name, "1.3 GB of memory")
