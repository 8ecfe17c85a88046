"""Ordinary files that are easily misread, and one object through every format's own library."""

import gzip
import json
import warnings
from contextlib import nullcontext
from pathlib import Path

import imagecodecs
import nibabel
import nrrd
import numpy as np
import py_aimio
import pydicom
import pytest
import SimpleITK as sitk
import tifffile
from helpers import cli, refused
from pydicom import uid
from scipy.spatial.transform import Rotation
from vtkmodules import vtkCommonDataModel, vtkFiltersCore, vtkIOLegacy, vtkIOXML
from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy

import dcrm
from dcrm._files.options import Reading
from dcrm._files.readers import dicom, nifti

pytestmark = [
    pytest.mark.usefixtures("in_a_folder_with_spaces"),
    pytest.mark.filterwarnings("error::dcrm.AccuracyWarning"),
]
SCAN = np.int16(np.random.default_rng(0).choice([-1000, 900], (7, 6, 5)))
SIDES = (0.5, 0.25, 2.0)
AFFINE = np.eye(3, 4) * [*SIDES, 0]


def assert_reads(name, values=SCAN, sides=SIDES, **options):
    fields = dcrm.read(name, **options)
    np.testing.assert_allclose(fields["coefficient"], values)
    assert np.divide(fields["size"], values.shape) == pytest.approx(sides, rel=1e-3)


def item(**values):
    (own := pydicom.Dataset()).update(values)
    return [own]


def dataset(pixels, **values):
    (own,) = item(SOPClassUID=uid.CTImageStorage, SeriesInstanceUID="1.2.3", **values)
    own.file_meta = pydicom.dataset.FileMetaDataset()
    own.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    own.set_pixel_data(np.ascontiguousarray(pixels), "MONOCHROME2", 16)
    return own


def geometry(affine):
    sides = np.linalg.norm(affine[:, :3], axis=0)
    cosines = (affine[:, :2] / sides[:2]).T.ravel()
    return sides[1::-1].round(9).tolist(), cosines.round(9).tolist()


def series(name, values=SCAN, affine=AFFINE, change=lambda own: None, **saving):
    Path(name).mkdir()
    for k in range(values.shape[2]):
        own = dataset(values[..., k].T, InstanceNumber=k + 1)
        own.PixelSpacing, own.ImageOrientationPatient = geometry(affine)
        own.ImagePositionPatient = (affine @ [0, 0, k, 1]).round(7).tolist()
        change(own)
        own.save_as(f"{name}/{(3 * k) % 11}", **saving or {"enforce_file_format": True})


def enhanced(name, values=SCAN, affine=AFFINE, digits=7):
    """Shuffled, and each frame with its own intercept."""
    order, (sides, cosines) = (
        np.random.default_rng(0).permutation(values.shape[2]),
        geometry(affine),
    )
    own = dataset(np.uint16(values.T[order] + 2000 + order[:, None, None]))
    own.SharedFunctionalGroupsSequence = item(
        PixelMeasuresSequence=item(PixelSpacing=sides),
        PlaneOrientationSequence=item(ImageOrientationPatient=cosines),
    )
    own.PerFrameFunctionalGroupsSequence = [
        item(
            PlanePositionSequence=item(
                ImagePositionPatient=(affine @ [0, 0, k, 1]).round(digits).tolist()
            ),
            PixelValueTransformationSequence=item(RescaleSlope=1, RescaleIntercept=-2000 - k),
        )[0]
        for k in order.tolist()
    ]
    own.save_as(name, enforce_file_format=True)


def by_itk(name, values, affine):
    image, sides = sitk.GetImageFromArray(values.T), np.linalg.norm(affine[:, :3], axis=0)
    image.SetSpacing(sides), image.SetOrigin(affine[:, 3])
    image.SetDirection((affine[:, :3] / sides).ravel())
    sitk.WriteImage(image, name)


def by_nibabel(name, values, affine):
    image = nibabel.Nifti1Image(values, np.r_[affine * [[-1e-3], [-1e-3], [1e-3]], [[0, 0, 0, 1]]])
    image.header.set_xyzt_units("meter")
    nibabel.save(image, name)


def by_pynrrd(name, values, affine):
    turned = affine * [[-1e3], [-1e3], [1e3]]
    header = {"space": "right-anterior-superior", "space units": ["um"] * 3, "encoding": "bzip2"}
    nrrd.write(
        name, values, header | {"space directions": turned.T[:3], "space origin": turned.T[3]}
    )


def vtk_image(values, affine):
    image, sides = vtkCommonDataModel.vtkImageData(), np.linalg.norm(affine[:, :3], axis=0)
    image.SetDimensions(values.shape), image.SetSpacing(sides), image.SetOrigin(affine[:, 3])
    image.SetDirectionMatrix((affine[:, :3] / sides).ravel())
    (array := numpy_to_vtk(values.ravel("F"), deep=True)).SetName("HU")
    image.GetPointData().SetScalars(array)
    return image


def write_vtk(name, data):
    writer = {"i": vtkIOXML.vtkXMLImageDataWriter, "r": vtkIOXML.vtkXMLRectilinearGridWriter}
    writer = writer.get(name[-1], vtkIOLegacy.vtkDataSetWriter)()
    writer.SetFileName(name), writer.SetInputData(data), writer.Write()


def read_vti(name):
    (reader := vtkIOXML.vtkXMLImageDataReader()).SetFileName(name)
    reader.Update()
    return reader.GetOutput()


ORIENTED = {
    **dict.fromkeys(["itk.nii", "itk.mha", "itk.nrrd"], by_itk),
    "nibabel.nii.gz": by_nibabel,
    "pynrrd.nrrd": by_pynrrd,
    "series": series,
    "enhanced.dcm": enhanced,
    "image.vti": lambda name, *given: write_vtk(name, vtk_image(*given)),
}


def upright(values, sides):
    """In each format that holds no orientation. Gives their names."""
    resolution, stored = (1e-3 / sides[2], 1e-3 / sides[1]), np.uint16(values + np.int32(32768))
    tags = {"unit": "micron", "spacing": 1e3 * sides[0], "cf": 0, "c0": -32768, "c1": 1}
    tifffile.imwrite(
        "ij.tif", stored, imagej=True, resolution=resolution, metadata=tags | {"axes": "ZYX"}
    )
    Path("slices").mkdir()
    for k, plane in enumerate(stored):
        tifffile.imwrite(
            f"slices/{k}.tif", plane, imagej=True, resolution=resolution, metadata=tags
        )
    lengths = {f"PhysicalSize{axis}": 1e3 * side for axis, side in zip("ZYX", sides, strict=True)}
    tifffile.imwrite("in.ome.tif", values, metadata=lengths | {"axes": "ZYX"})
    py_aimio.write_aim("in.AIM;1", np.ascontiguousarray(values.T), {"element_size": tuple(sides)})
    grid = vtkCommonDataModel.vtkRectilinearGrid()
    grid.SetDimensions(values.shape)
    for axis, count, side in zip("XYZ", values.shape, sides, strict=True):
        getattr(grid, f"Set{axis}Coordinates")(numpy_to_vtk(side * np.arange(count), deep=True))
    grid.GetPointData().ShallowCopy(vtk_image(values, AFFINE).GetPointData())
    write_vtk("grid.vtr", grid), write_vtk("grid.vtk", grid)
    return ["ij.tif", "slices", "in.ome.tif", "in.AIM;1", "grid.vtr", "grid.vtk"]


@pytest.mark.parametrize("seed", range(3))
def test_one_object_gives_one_answer_however_it_is_stored(seed):
    rng = np.random.default_rng(seed)
    values = np.int16(rng.choice([-1000, 300, 900], rng.permutation([5, 6, 7])))
    sides, tilt = rng.uniform(0.2, 0.6, 3), Rotation.from_rotvec(rng.uniform(-0.2, 0.2, 3))
    options = {"materials": {-1000: 1, 300: 4, 900: 30}, "physics": "elasticity", "periodic": True}
    options["tolerance"] = 1e-8
    expected = dcrm.effective(values, spacing=sides, **options).effective
    names = upright(values, sides)
    for name, write in ORIENTED.items():
        order, signs = rng.permutation(3), rng.choice([-1, 1], 3)
        stored = np.flip(values, tuple(np.flatnonzero(signs < 0))).transpose(order)
        steps = (tilt.as_matrix() * sides * signs)[:, order]
        write(name, stored, np.c_[steps, rng.uniform(-9, 9, 3)])
    for name in [*names, *ORIENTED]:
        fields = dcrm.read(name)
        against = (
            tuple(np.flatnonzero(fields["placement"].signs < 0)) if "placement" in fields else ()
        )
        np.testing.assert_array_equal(np.flip(fields["coefficient"], against), values, name)
        result = dcrm.effective(fields, **options)
        assert result.spacing == pytest.approx(sides, rel=1e-5), name
        np.testing.assert_allclose(
            result.effective, expected, atol=1e-4 * expected.max(), err_msg=name
        )


@pytest.mark.parametrize("command", ["solve", "effective"])
def test_vectors_and_tensors_are_written_along_the_worlds_axes(command):
    """A bar that is stretched along itself, by 1."""
    axes = Rotation.from_rotvec([0.3, 0.2, 2.9]).as_matrix() * [1, -1, 1]
    by_itk("bar.nrrd", np.ones((4, 3, 2), np.uint8), np.c_[axes, [1, 2, 3]])
    fields = dcrm.read("bar.nrrd", materials={1: 5})
    physics = dcrm.physics.Elasticity(poisson_ratio=0)
    if command == "solve":
        types, moved = np.zeros((5, 4, 3)), np.zeros((3, 5, 4, 3))
        types[[0, -1]], moved[0, -1] = 1, 4
        result = dcrm.solve(physics=physics, **fields, boundary_type=types, boundary=moved)
    else:
        result = dcrm.effective(fields, physics=physics, axis=0, field=True, tolerance=1e-9)
    result.save("out.vti")
    data = getattr(read_vti("out.vti"), "GetPointData" if command == "solve" else "GetCellData")()
    along = np.outer(axes[:, 0], axes[:, 0])[[0, 1, 2, 0, 1, 0], [0, 1, 2, 1, 2, 2]]
    np.testing.assert_allclose(vtk_to_numpy(data.GetArray("stress")) - 5 * along, 0, atol=1e-4)
    moves = vtk_to_numpy(data.GetArray("solution"))
    np.testing.assert_allclose(moves[1] - moves[0], axes[:, 0], atol=1e-4)
    if command == "solve":
        strain = vtk_to_numpy(data.GetArray("strain"))
        np.testing.assert_allclose(strain - along * [1, 1, 1, 2, 2, 2], 0, atol=1e-4)
        back = dcrm.read("out.vti", physics=physics, keys={"boundary": "solution"})["boundary"]
        np.testing.assert_allclose(back, result.solution, atol=1e-9)


def compressed(syntax, encode):
    def change(own):
        own.PixelData = pydicom.encaps.encapsulate([bytes(encode(own.pixel_array.view("u2")))])
        own["PixelData"].VR, own.file_meta.TransferSyntaxUID = "OB", syntax

    return change


def by_table(own):
    own.set_pixel_data(np.uint16(5 + (own.pixel_array > 0)), "MONOCHROME1", 16)
    own.ModalityLUTSequence = item(LUTDescriptor=[2, 5, 16])
    own.ModalityLUTSequence[0].add_new("LUTData", "US", [24, 1924])


def by_real_world(own):
    own.RealWorldValueMappingSequence = item(RealWorldValueSlope=0.5, RealWorldValueIntercept=3.0)


def by_number_alone(own):
    del own.ImagePositionPatient, own.ImageOrientationPatient
    own.SpacingBetweenSlices = 2


def bare(own):
    del own.file_meta


@pytest.mark.parametrize(
    ("change", "values"),
    [
        (
            compressed(
                uid.JPEGLosslessSV1,
                lambda v: imagecodecs.jpeg8_encode(v, lossless=True, bitspersample=16),
            ),
            SCAN,
        ),
        (compressed(uid.JPEGLSLossless, imagecodecs.jpegls_encode), SCAN),
        (
            compressed(
                uid.JPEG2000Lossless,
                lambda v: imagecodecs.jpeg2k_encode(v.view("i2"), codecformat="j2k"),
            ),
            SCAN,
        ),
        (lambda own: own.compress(uid.RLELossless), SCAN),
        (by_table, SCAN + 1024),
        (by_real_world, SCAN / 2 + 3),
        (by_number_alone, SCAN),
        (bare, SCAN),
    ],
)
def test_a_series_and_each_of_its_slices_are_read_alike(change, values):
    series("in", change=change, **{"implicit_vr": True} if change is bare else {})
    assert_reads("in", values)
    assert_reads("in/3", values[..., 1], SIDES[:2])


def test_positions_may_be_rounded_but_not_uneven_and_a_report_is_passed_over(capsys):
    enhanced("in.dcm", affine=AFFINE * [1, 1, 0.125 / 2, 1], digits=2)
    assert_reads("in.dcm", sides=(0.5, 0.25, 0.125))
    series("in")
    (report,) = item(SOPClassUID=uid.XRayRadiationDoseSRStorage, SOPInstanceUID="1.2")
    report.save_as("in/dose", implicit_vr=True, enforce_file_format=True)
    cli("inspect", "in")
    assert "'dose', which are no slices" in capsys.readouterr().out
    slice_ = pydicom.dcmread("in/6")
    slice_.ImagePositionPatient = [0, 0, 4.6]
    slice_.save_as("in/6")
    assert "unevenly placed" in refused("inspect", "in")


@pytest.mark.parametrize(
    "name",
    "CT_small MR_small_bigendian MR_small_RLE MR_small_jp2klossless MR_small_jpeg_ls_lossless "  # noqa: SIM905
    "MR_small_padded 693_J2KI JPEG2000 rtdose examples_overlay".split(),
)
def test_real_scanners_files_read_as_in_itk(name):
    """They come with pydicom."""
    path = Path(pydicom.__file__).parent / "data" / "test_files" / f"{name}.dcm"
    image = sitk.ReadImage(path)
    with warnings.catch_warnings(action="ignore"):
        fields = dcrm.read(path)
    expected = sitk.GetArrayFromImage(image).T.squeeze() * (
        1e-6 if name == "rtdose" else 1
    )  # ITK omits its scale
    np.testing.assert_allclose(fields["coefficient"], expected, atol="J2KI" in name or "G2" in name)
    sides = np.divide(fields["size"], expected.shape)
    assert sides == pytest.approx(image.GetSpacing()[: expected.ndim], rel=1e-4)


def test_a_folder_of_whole_volumes_is_a_batch_of_them():
    Path("scans").mkdir()
    enhanced("scans/a.dcm"), enhanced("scans/IM1")
    cli(
        "effective",
        "scans",
        "--materials",
        "-1000=1,900=2",
        "--axis",
        "z",
        "--each",
        "-o",
        "all.csv",
    )
    assert len(Path("all.csv").read_text().splitlines()) == 3


def test_only_a_file_that_may_be_cut_is_said_to_be():
    series("in", change=compressed(uid.MPEG2MPML, np.ndarray.tobytes))
    message = refused("inspect", "in")
    assert "MPEG2" in message
    assert "truncated" not in message
    series(
        "cut", change=compressed(uid.JPEGLSLossless, lambda v: imagecodecs.jpegls_encode(v)[:-20])
    )
    assert "truncated" in refused("inspect", "cut")


def two_transforms(sform, code, qform=1):
    image = nibabel.Nifti1Image(SCAN, None)
    image.set_qform(np.diag([*SIDES, 1]), qform), image.set_sform(sform, code)
    nibabel.save(image, "in.nii")


SWAPPED = np.diag([*SIDES, 1])[[1, 0, 2, 3]]


@pytest.mark.parametrize("code", [2, 4])
@pytest.mark.parametrize("sform", [np.eye(4), SWAPPED])
def test_niftis_transform_to_the_scanner_goes_before_a_registration(code, sform, capsys):
    two_transforms(sform, code)
    assert_reads("in.nii")
    assert sitk.ReadImage("in.nii").GetSpacing() == SIDES
    cli("inspect", "in.nii")
    assert "its sform, which is not in the scanner's space" in capsys.readouterr().out


@pytest.mark.parametrize("code", [1, 2, 4])
def test_niftis_lone_sform_is_used_if_it_agrees_with_pixdim(code):
    two_transforms(SWAPPED, code, qform=0)
    assert_reads("in.nii", SCAN.transpose(1, 0, 2), (0.25, 0.5, 2))
    two_transforms(np.eye(4), code, qform=0)
    assert "and its sform 1 x 1 x 1" in refused("inspect", "in.nii")
    assert_reads("in.nii", spacing=SIDES)


def test_niftis_transforms_that_disagree_are_refused_until_one_is_ignored():
    two_transforms(SWAPPED, 1)
    assert "different directions" in refused("inspect", "in.nii", "--spacing", 1)
    for word, values in (("sform", SCAN), ("qform", SCAN.transpose(1, 0, 2))):
        contents = nifti.read(Path("in.nii"), Reading(ignore=(word,)))
        np.testing.assert_array_equal(contents.arrays[""].read(""), values)
        assert (contents.notes, contents.why_sides_unknown) == ([f"its {word}"], [])


def test_two_scales_of_dicom_values_are_refused_until_one_is_ignored():
    def rescale_the_last(own):
        by_real_world(own)
        own.RescaleSlope, own.RescaleIntercept = 0.5, 3 if own.InstanceNumber < 5 else 4

    def two_mappings(own):
        by_real_world(own)
        own.RealWorldValueMappingSequence += item(RealWorldValueSlope=2, RealWorldValueIntercept=0)

    def values(folder, word):
        contents = dicom.read(dicom.slices_in(Path(folder)), Reading(ignore=(word,)))
        return contents.arrays[""].read("")

    series("both", change=rescale_the_last), series("two", change=two_mappings)
    assert "'1' has a rescale and a real world value mapping" in refused("inspect", "both")
    np.testing.assert_array_equal(values("both", "rescale"), SCAN / 2 + 3)
    np.testing.assert_array_equal(values("both", "mapping"), SCAN / 2 + [3, 3, 3, 3, 4])
    assert "several real world value mappings" in refused("inspect", "two")
    np.testing.assert_array_equal(values("two", "mapping"), SCAN)


def test_a_dicom_series_that_states_only_some_sides_is_refused():
    def by_thickness(own):
        del own.ImagePositionPatient
        own.SliceThickness = 3

    def with_no_sides(own):
        del own.ImagePositionPatient, own.PixelSpacing

    series("thick", change=by_thickness), series("plain", change=with_no_sides)
    series("flat", change=lambda own: own.pop("PixelSpacing"))
    for name, cause in (("thick", "between them is unknown"), ("flat", "not the size of a pixel")):
        assert cause in refused("inspect", name)
        assert_reads(name, spacing=SIDES)
    assert_reads("plain", sides=[1 / 7] * 3)


@pytest.mark.parametrize(
    ("header", "sides", "fault"),
    [
        ({"spacings": [0.5, 0.25, np.nan]}, (0.5, 0.25, 0.5), "lacks a voxel's side"),
        ({}, [1 / 7] * 3, None),
        ({"spacings": SIDES, "units": ["mm", "mm", "s"]}, SIDES, "cannot be converted"),
        ({"axis mins": [0, 0, 0], "axis maxs": [3.5, 1.5, 10]}, SIDES, "centres or their faces"),
        (
            {"axis mins": [0, 0, 0], "axis maxs": [3, 1.25, 8], "centerings": ["node"] * 3},
            SIDES,
            None,
        ),
        ({"spacings": [500, 0.025, 2], "units": ["um", "cm", "mm"]}, SIDES, None),
    ],
)
def test_a_size_that_nrrd_states_is_used_and_a_guess_is_refused(header, sides, fault):
    nrrd.write("in.nrrd", SCAN, header)
    with pytest.raises(dcrm.InputError, match=fault) if fault else nullcontext():
        assert_reads("in.nrrd", sides=sides)
    assert_reads("in.nrrd", sides=(3, 3, 3), spacing=3)


def test_imagejs_calibration_is_applied_or_refused():
    def write(**tags):
        tags |= {"axes": "ZYX", "unit": "mm", "c0": 1, "c1": 2, "c2": 3}
        tifffile.imwrite(
            "in.tif", np.uint8(SCAN > 0) * 2, imagej=True, resolution=(4, 4), metadata=tags
        )

    write(cf=1)
    assert_reads("in.tif", 1 + 16 * (SCAN > 0), (1, 0.25, 0.25))
    write(cf=7)
    assert "curve number 7" in refused("inspect", "in.tif")
    assert_reads("in.tif", 2 * (SCAN > 0), (1, 0.25, 0.25), ignore=["calibration"])


def test_an_ome_volume_in_many_files_is_one_and_must_be_whole():
    Path("ome").mkdir()
    ids = [f"urn:uuid:00000000-0000-0000-0000-00000000000{k}" for k in range(7)]
    planes = "".join(
        f'<TiffData FirstZ="{k}" PlaneCount="1"><UUID FileName="{k}.ome.tif">{own}</UUID>'
        "</TiffData>"
        for k, own in enumerate(ids)
    )
    for k, own in enumerate(ids):
        xml = (
            f'<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="{own}"><Image>'
            '<Pixels DimensionOrder="XYZCT" Type="int16" SizeX="5" SizeY="6" SizeZ="7" SizeC="1" '
            'SizeT="1" PhysicalSizeX="2000" PhysicalSizeY="250" PhysicalSizeZ="500"><Channel/>'
            f"{planes}</Pixels></Image></OME>"
        )
        tifffile.imwrite(f"ome/{k}.ome.tif", SCAN[k], description=xml, metadata=None)
    assert_reads("ome")
    Path("ome/3.ome.tif").unlink()
    assert "goes on in '3.ome.tif'" in refused("inspect", "ome")


@pytest.mark.parametrize("planar", [False, True])
def test_a_colour_tiff_that_may_be_a_volume_is_refused_until_told_which(planar):
    red = np.zeros((6, 5, 3), np.uint16)
    red[..., 0] = 65535
    stored = (
        {"data": np.moveaxis(red, -1, 0), "planarconfig": "separate"} if planar else {"data": red}
    )
    tifffile.imwrite("in.tif", **stored, photometric="rgb")
    assert "marked as a colour picture" in refused("inspect", "in.tif")
    np.testing.assert_array_equal(dcrm.read("in.tif", dim=3)["coefficient"], stored["data"])
    assert "colours #ff0000" in refused("inspect", "in.tif", "--dim", 2)
    assert dcrm.read("in.tif", materials={"red": 3})["coefficient"].tolist() == [[3] * 6] * 5
    tifffile.imwrite("in.tif", **stored, photometric="rgb", metadata=None)
    assert "colours #ff0000" in refused("inspect", "in.tif")


def test_what_vtk_resampled_outside_its_source_is_masked():
    step = vtkFiltersCore.vtkResampleToImage()
    step.SetInputDataObject(vtk_image(SCAN, AFFINE)), step.SetSamplingDimensions(8, 6, 5)
    step.UseInputBoundsOff(), step.SetSamplingBounds(0, 3.5, 0, 1.25, 0, 8), step.Update()
    write_vtk("in.vti", step.GetOutput())
    fields = dcrm.read("in.vti", materials={"..0": 1, "1..": 2})
    np.testing.assert_array_equal(fields["coefficient"][:7], 1 + (SCAN > 0))
    assert fields["mask"].mean((1, 2)).tolist() == [1] * 7 + [0]


def test_a_zipped_raw_file_and_a_crop():
    Path("in.raw.gz").write_bytes(gzip.compress(SCAN.tobytes("F")))
    options = {"shape": SCAN.shape, "dtype": "int16", "spacing": SIDES}
    assert_reads("in.raw.gz", **options)
    assert_reads("in.raw.gz", SCAN[2:5, :, 1:], crop="2:5,:,1:", **options)
    assert "420 bytes" in refused("inspect", "in.raw.gz", "--shape", 7, 6, 5)
    by_itk("in.mha", SCAN, np.c_[AFFINE[:, :3], [1, 2, 3]])
    given = "effective", "in.mha", "--materials", "-1000=1,900=2", "--axis", "x"
    cli(*given, "--crop", "2:5", ":", "1:", "--field", "out.vti", "-o", "out.json")
    assert read_vti("out.vti").GetOrigin() == pytest.approx((1.75, 1.875, 4))
    part = dcrm.effective(coefficient=1.0 + (SCAN[2:5, :, 1:] > 0), spacing=SIDES, axis=0)
    assert json.loads(Path("out.json").read_text())["effective"] == pytest.approx(part.effective)
    for crop in ("0:8,:,:", "3:3,:,:", ":,:"):
        assert "does not lie within 7 x 6 x 5" in refused(*given, "--crop", crop)
    np.savez("nodal.npz", source=SCAN[..., 0])
    assert dcrm.read("nodal.npz", crop=np.s_[1:4, :])["source"].tolist() == SCAN[1:5, :, 0].tolist()


def test_a_deck_may_pad_its_names_and_alias_its_folders():
    Path("rock").mkdir()
    Path("rock/k.inc").write_text("PERMX\n1 2 3 4 5 6 7 8 /\n")
    Path("d.data").write_text(
        "DIMENS\n2 2 2 /\nPATHS\n'ROCK' 'rock' /\n/\nINCLUDE\n'$ROCK/k.inc' /\n"
        "MULTIPLY\n'PERMX   ' 10 /\n/\n"
    )
    assert dcrm.read("d.data")["coefficient"].ravel("F").tolist() == [*range(10, 90, 10)]
