"""Scanners' formats, each written by its own library."""

import json
import re
import sys
from pathlib import Path

import meshio
import nibabel
import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
import tifffile
from helpers import cli, refused
from pydicom.uid import CTImageStorage, ExplicitVRLittleEndian, generate_uid
from vtkmodules import vtkCommonDataModel, vtkIOLegacy, vtkIOXML
from vtkmodules.util.numpy_support import numpy_to_vtk

import dcrm

pytestmark = pytest.mark.usefixtures("in_a_folder_with_spaces")
BONE = np.random.default_rng(0).uniform(size=(7, 6, 5)) < 0.7
SCAN = np.int16(np.where(BONE, 900, -1000))
SPACING, ORIGIN = (0.5, 0.25, 2.0), (10.0, -20.0, 30.0)
OPTIONS = "--materials", "-32768-299=0,300..=1", "--axis", "z", "--tolerance", 1e-8


def by_itk(name, compressed=False, direction=None, values=SCAN, spacing=SPACING):
    image = sitk.GetImageFromArray(values.T)
    image.SetSpacing(spacing)
    image.SetOrigin(ORIGIN)
    if direction is not None:
        image.SetDirection(np.ravel(direction).tolist())
    sitk.WriteImage(image, name, compressed)


def by_nibabel(name, shear=0):
    """In micrometres, with a slope and an intercept."""
    affine = np.eye(4)
    affine[:3] = np.c_[np.diag(SPACING), ORIGIN] * [[-1e3], [-1e3], [1e3]]
    affine[0, 2] = shear
    image = nibabel.Nifti1Image(np.uint8(BONE), affine)
    image.header.set_xyzt_units("micron")
    image.header.set_slope_inter(1900, -1000)
    nibabel.save(image, name)


def by_pydicom(name, tilt=0.0, series=None, skip=None, prefix="IM"):
    """Named and numbered out of order, with no suffix, and each slice with its own intercept."""
    Path(name).mkdir(exist_ok=True)
    series = series or generate_uid()
    for k, number in enumerate([3, 0, 4, 1, 2]):
        own = pydicom.Dataset()
        own.file_meta = pydicom.dataset.FileMetaDataset()
        own.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
        own.SOPClassUID, own.SeriesInstanceUID, own.InstanceNumber = CTImageStorage, series, number
        own.set_pixel_data(np.uint16(SCAN[:, :, k].T + 1024 + k), "MONOCHROME2", 16)
        own.RescaleSlope, own.RescaleIntercept, own.PixelSpacing = 1, -1024 - k, [0.25, 0.5]
        own.ImageOrientationPatient = [1, 0, 0, 0, 1, 0]
        own.ImagePositionPatient = [10, -20 + tilt * k, 30 + 2 * k]
        if k != skip:
            own.save_as(f"{name}/{prefix}{number}", enforce_file_format=True)


def by_vtk(name, by_cell):
    image, values = vtkCommonDataModel.vtkImageData(), numpy_to_vtk(SCAN.ravel("F"), deep=True)
    values.SetName("Hounsfield units")
    image.SetDimensions(np.add(SCAN.shape, by_cell))
    image.SetSpacing(SPACING)
    image.SetOrigin(ORIGIN - np.multiply(SPACING, by_cell / 2))
    (image.GetCellData() if by_cell else image.GetPointData()).SetScalars(values)
    writer = (
        vtkIOXML.vtkXMLImageDataWriter() if name.endswith("i") else vtkIOLegacy.vtkDataSetWriter()
    )
    writer.SetFileName(name)
    writer.SetInputData(image)
    writer.Write()


WRITERS = {
    **dict.fromkeys(["itk.nii", "in.mha", "in.mhd", "in.nrrd", "in.nhdr", "itk.vtk"], by_itk),
    **dict.fromkeys(["small.mha", "small.mhd", "small.nrrd"], lambda name: by_itk(name, True)),
    **dict.fromkeys(["in.nii", "in.nii.gz"], by_nibabel),
    **dict.fromkeys(["cells.vti", "cells.vtk"], lambda name: by_vtk(name, True)),
    **dict.fromkeys(["points.vti", "points.vtk"], lambda name: by_vtk(name, False)),
    "series": by_pydicom,
}


def written(name):
    reader = (
        vtkIOXML.vtkXMLImageDataReader()
        if name.endswith("i")
        else vtkIOLegacy.vtkStructuredPointsReader()
    )
    reader.SetFileName(name)
    reader.Update()
    return reader.GetOutput()


def centre_of_cell(image, index):
    point = [0.0] * 3
    image.TransformContinuousIndexToPhysicalPoint(np.add(index, 0.5), point)
    return point


@pytest.mark.parametrize("name", WRITERS)
def test_one_volume_gives_one_answer_and_its_field_lies_over_it(name):
    WRITERS[name](name)
    fields = dcrm.read(name)
    np.testing.assert_array_equal(fields["coefficient"], SCAN)
    exact = dcrm.effective(coefficient=BONE, spacing=SPACING, axis=2, tolerance=1e-8).effective
    found = dcrm.effective(**fields, materials={-1000: 0, 900: 1}, axis="slices", tolerance=1e-8)
    assert (found.effective, *found.spacing) == pytest.approx((exact, *SPACING))
    cli("effective", name, *OPTIONS, "-o", "out.json", "--field", "out.vti")
    assert json.loads(Path("out.json").read_text())["effective"] == pytest.approx(exact)
    assert centre_of_cell(written("out.vti"), (1, 1, 1)) == pytest.approx(np.add(ORIGIN, SPACING))


@pytest.mark.parametrize("name", ["in.nii", "in.mha", "in.nrrd"])
def test_a_sagittal_scans_axes_are_the_scanners(name):
    """Its indices run along -z, x and y."""
    direction = [[0, 1, 0], [0, 0, 1], [-1, 0, 0]]
    by_itk(name, direction=direction, values=SCAN.transpose(2, 0, 1), spacing=(2, 0.5, 0.25))
    fields = dcrm.read(name, materials={-1000: 0, 900: 1})
    np.testing.assert_array_equal(fields["coefficient"], BONE)
    assert (fields["slices"], fields["size"]) == (1, pytest.approx((3.5, 1.5, 10)))
    cli("solve", name, *OPTIONS[:2], "-o", output := "out.vti")
    cli("solve", name, *OPTIONS[:2], "-o", "out.vtk")
    position = sitk.ReadImage(name).TransformIndexToPhysicalPoint((3, 1, 2))
    nodes = meshio.read("out.vtk").points.reshape(6, 7, 8, 3)
    assert nodes[3:5, 2:4, 1:3].mean((0, 1, 2)) == pytest.approx(position)
    assert centre_of_cell(written(output), (1, 2, 3)) == pytest.approx(position)
    np.testing.assert_array_equal(
        dcrm.read(output, keys={"source": "solution"})["source"], dcrm.solve(**fields).solution
    )


def test_the_slices_axis_is_named_in_the_result(capsys):
    tifffile.imwrite("in.tif", SCAN)
    for transpose, axis in (([], "x"), (["--transpose"], "z")):
        cli("effective", "in.tif", *OPTIONS[:2], "--axis", "slices", *transpose, "-o", "out.json")
        result = json.loads(Path("out.json").read_text())
        exact = dcrm.effective(coefficient=BONE, axis=0).effective
        assert (result["axis"], result["effective"]) == (axis, pytest.approx(exact, 1e-3))
        assert f"along {axis} (the slices' axis)" in capsys.readouterr().out
    with pytest.raises(dcrm.InputError, match="no axis 'slices'"):
        dcrm.effective(coefficient=BONE, axis="slices")


def test_nrrds_units_are_made_one():
    by_itk("in.nhdr", spacing=(0.5, 0.25, 2000))
    Path("in.nhdr").write_text(
        Path("in.nhdr").read_text().replace("kinds:", 'space units: "mm" "mm" "um"\nkinds:')
    )
    assert dcrm.read("in.nhdr")["size"] == pytest.approx((3.5, 1.5, 10))


@pytest.mark.parametrize("name", WRITERS)
def test_a_cut_file_is_refused_by_name(name):
    WRITERS[name](name)
    cut = Path("series/IM2") if name == "series" else next(Path().glob("*raw"), Path(name))
    cut.write_bytes(
        cut.read_bytes()[: -40 if name != "cells.vti" and name != "points.vti" else -70]
    )
    assert re.match(
        rf"Error: .*{name}: .*(truncated|cut short)", refused("effective", name, *OPTIONS)
    )


@pytest.mark.parametrize(
    ("name", "spoil", "message"),
    [
        (
            "in.mhd",
            lambda: by_itk("in.mhd") or Path("in.raw").unlink(),
            "'in.raw', which is missing",
        ),
        (
            "in.nhdr",
            lambda: by_itk("in.nhdr") or Path("in.raw").unlink(),
            "'in.raw', which is missing",
        ),
        (
            "series",
            lambda: by_pydicom("series", skip=2),
            "'IM0', 'IM1' lie 4 mm apart.*slice is missing",
        ),
        ("series", lambda: by_pydicom("series") or by_pydicom("series", prefix="B"), "two series"),
        (
            "series",
            lambda: [by_pydicom("series", series="1.2", prefix=p) for p in "AB"],
            "there twice",
        ),
        ("series", lambda: by_pydicom("series", tilt=0.5), "sheared, by 14 degrees"),
        ("in.nii", lambda: by_nibabel("in.nii", shear=500), "sheared"),
        ("in.mha", lambda: by_itk("in.mha", direction=[1, 0, 0.6, 0, 1, 0, 0, 0, 0.8]), "sheared"),
        (
            "in.nii",
            lambda: nibabel.save(nibabel.Nifti1Image(np.ones((3,) * 4), np.eye(4)), "in.nii"),
            "one channel",
        ),
    ],
)
def test_a_bad_scan_is_refused_with_its_cause(name, spoil, message):
    spoil()
    assert re.search(f"{name}: .*{message}", refused("effective", name, *OPTIONS))


@pytest.mark.parametrize("name", ["in.mha", "in.nrrd", "in.nii", "points.vti", "points.vtk"])
def test_a_header_that_claims_a_terabyte_is_refused_unread(name):
    WRITERS[name](name)
    data = (
        Path(name)
        .read_bytes()
        .replace(b"7 6 5", b"9000 9000 9000")
        .replace(b"0 6 0 5 0 4", b"0 8999 " * 3)
    )
    Path(name).write_bytes(
        data.replace(np.int16([7, 6, 5]).tobytes(), np.int16([9000] * 3).tobytes())
    )
    assert re.search(
        r"9000 x 9000 x 9000 needs at least [\d,.]+ GB", refused("effective", name, *OPTIONS)
    )


def test_a_header_is_no_format_string():
    by_itk("in.mhd")
    Path("in.mhd").write_text(Path("in.mhd").read_text().replace("in.raw", "%n%n.raw 1 5 1"))
    Path("%n%n.raw 1 5 1").touch()
    assert "has a % in its name" in refused("effective", "in.mhd", *OPTIONS)


def test_a_missing_library_names_the_extra(monkeypatch):
    by_nibabel("in.nii")
    monkeypatch.setitem(sys.modules, "nibabel", None)
    assert "pip install '.[scans]'" in refused("effective", "in.nii", *OPTIONS)


def test_read_gives_what_solve_takes_for_any_built_in_physics():
    fields = {"source": np.ones((3, 2, 6, 5)), "poisson_ratio": 0.2, "spacing": (1, 2)}
    np.savez("in.npz", **fields)
    found, exact = (
        dcrm.solve(physics="elasticity", **own) for own in (dcrm.read("in.npz"), fields)
    )
    np.testing.assert_array_equal(found.solution, exact.solution)
    with pytest.raises(dcrm.InputError, match="material is not an option"):
        dcrm.read("in.npz", material={})
