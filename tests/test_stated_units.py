"""Each format's own statement of its lengths and values is used, or the file is refused."""

import re
import struct
from pathlib import Path

import h5py
import netCDF4
import nibabel
import nrrd
import numpy as np
import py_aimio
import pytest
import tifffile
from helpers import cli, refused
from PIL import Image

import dcrm
from dcrm._files import formats
from dcrm._files.options import Reading
from dcrm._files.readers.coordinates import geometry

pytestmark = [
    pytest.mark.usefixtures("in_a_folder_with_spaces"),
    pytest.mark.filterwarnings("error::dcrm.AccuracyWarning"),
]
VOLUME = np.random.default_rng(0).integers(1, 99, (6, 5, 7), np.int16)
PLANE = np.uint8(VOLUME[0])


def sides(name, **options):
    fields = dcrm.read(name, **options)
    return np.divide(fields["size"], fields["coefficient"].shape).tolist()


def advised_density(name, capsys):
    cli("inspect", name)
    return [*map(float, re.search(r"--density (\S+) ([^\s;]+)", capsys.readouterr().out).groups())]


def test_an_isq_is_in_micrometres_and_its_density_is_of_scaled_attenuation(capsys):
    def vms_double(number):
        return np.frombuffer(struct.pack(">d", 4 * number), ">u2").astype("<u2").tobytes()

    header = bytearray(2560)
    header[:16] = b"CTDATA-HEADER_V1"
    struct.pack_into("<3i", header, 16, 3, 2560 + VOLUME.nbytes, 6)
    struct.pack_into("<12i", header, 44, 6, 5, 7, 63, 50, 140, 20, 20, 3000, 0, 99, 4096)
    struct.pack_into("<i", header, 508, 4)
    header[520:536], header[1032:1048] = b"MultiHeader".ljust(16), b"Calibration".ljust(16)
    header[2200:2216] = vms_double(400) + vms_double(-200)
    Path("in.isq").write_bytes(header + VOLUME.tobytes("F"))
    assert sides("in.isq") == pytest.approx([0.0105, 0.01, 0.02])
    assert dcrm.read("in.isq")["placement"].origin == pytest.approx((-0.00525, -0.005, 2.99))
    assert advised_density("in.isq", capsys) == pytest.approx([400 / 4096, -200], rel=1e-5)


def test_an_aim_is_in_millimetres(capsys):
    log = "Mu_Scaling 4096\nHU: mu water 0.5\nDensity: slope 400\nDensity: intercept -200\n"
    header = {"element_size": (0.5, 0.25, 2), "position": (10, 20, 30), "processing_log": log}
    py_aimio.write_aim("in.aim", np.ascontiguousarray(VOLUME.T), header)
    assert sides("in.aim") == pytest.approx([0.5, 0.25, 2])
    assert dcrm.read("in.aim")["placement"].origin == pytest.approx((4.75, 4.875, 59))
    assert advised_density("in.aim", capsys) == pytest.approx([400 / 4096, -200], rel=1e-5)


@pytest.mark.parametrize(("unit", "factor"), [("meter", 1e3), ("mm", 1), ("micron", 1e-3)])
def test_niftis_unit_is_converted(unit, factor):
    image = nibabel.Nifti1Image(VOLUME, np.diag([2.0, 3, 4, 1]))
    image.header.set_xyzt_units(unit)
    nibabel.save(image, "in.nii")
    assert sides("in.nii") == pytest.approx(factor * np.array([2, 3, 4]))


def test_a_nifti_side_of_zero_is_refused():
    image = nibabel.Nifti1Image(VOLUME, None)
    nibabel.save(image, "in.nii")
    data = bytearray(Path("in.nii").read_bytes())
    struct.pack_into("3f", data, 80, 0.1, 0.1, 0)
    Path("in.nii").write_bytes(data)
    assert "lacks a voxel's side" in refused("inspect", "in.nii")
    assert sides("in.nii", spacing=2) == [2, 2, 2]


@pytest.mark.parametrize(("unit", "factor"), [("microns", 1e-3), ("Meters", 1e3), ("ft", 304.8)])
def test_nrrds_unit_is_converted(unit, factor):
    nrrd.write("a.nrrd", VOLUME, {"spacings": [2, 3, 4], "units": [unit] * 3})
    header = {"space dimension": 3, "space directions": np.diag([2, 3, 4])}
    nrrd.write("b.nrrd", VOLUME, header | {"space units": [unit] * 3})
    assert sides("a.nrrd") == sides("b.nrrd") == pytest.approx(factor * np.array([2, 3, 4]))


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        ("ElementSpacing = 2 3 4\nDistanceUnits = um\n", [0.002, 0.003, 0.004]),
        ("ElementSpacing = 2 3 4\nDistanceUnits = cm\n", [20, 30, 40]),
        ("ElementSpacing = 2 3 4\n", [2, 3, 4]),
        ("", [1 / 7] * 3),
    ],
)
def test_metaimages_unit_is_converted(lines, expected):
    header = (
        f"NDims = 3\nDimSize = 6 5 7\n{lines}ElementType = MET_SHORT\nElementDataFile = LOCAL\n"
    )
    Path("in.mha").write_bytes(header.encode() + VOLUME.tobytes("F"))
    assert sides("in.mha") == pytest.approx(expected)


def test_unequal_resolutions_give_a_pixels_sides():
    tifffile.imwrite("cm.tif", PLANE, resolution=(1000, 250), resolutionunit="centimeter")
    assert sides("cm.tif") == pytest.approx([0.01, 0.04])
    tifffile.imwrite("ratio.tif", PLANE, resolution=(2, 1), resolutionunit="none")
    assert sides("ratio.tif") == pytest.approx([0.1, 0.2])
    Image.fromarray(PLANE).save("in.png", dpi=(254, 127))
    assert sides("in.png") == pytest.approx([0.1, 0.2])
    tifffile.imwrite("equal.tif", PLANE, resolution=(72, 72), resolutionunit="inch")
    assert sides("equal.tif") == pytest.approx([1 / 7, 1 / 7])
    tifffile.imwrite("stack.tif", VOLUME, resolution=(2, 1), resolutionunit="inch")
    assert "not the distance between slices" in refused("inspect", "stack.tif")
    assert sides("stack.tif", spacing=(1, 2, 3)) == [1, 2, 3]


def geotiff(keys, *tags):
    directory = [1, 1, 0, len(keys), *(n for key in keys for n in (key, 0, 1, keys[key]))]
    tags = (33550, "d", 3, (30, 10, 0)), (34735, "H", len(directory), directory), *tags
    tifffile.imwrite("map.tif", PLANE, extratags=tags)
    return "map.tif"


def test_a_geotiffs_unit_is_converted_and_degrees_are_refused():
    assert sides(geotiff({1024: 1, 3076: 9001})) == pytest.approx([30_000, 10_000])
    assert sides(geotiff({1024: 1, 3076: 9002})) == pytest.approx([9144, 3048])
    assert sides(geotiff({1024: 1, 3072: 32633})) == pytest.approx([30, 10])
    assert "angles, not lengths" in refused("inspect", geotiff({1024: 2, 2048: 4326}))
    assert sides("map.tif", spacing=(5, 6)) == [5, 6]


def test_gdals_scale_and_offset_are_applied():
    items = '<Item sample="0" role="offset">3</Item><Item sample="0" role="scale">0.5</Item>'
    geotiff({1024: 1}, (42112, "s", 0, f"<GDALMetadata>{items}</GDALMetadata>"))
    np.testing.assert_array_equal(dcrm.read("map.tif")["coefficient"], PLANE[::-1].T / 2 + 3)


def gridded(name, **units):
    """Save a source on 5 x 7 nodes that are 2 apart. A unit of None means no coordinates."""
    if name.endswith(".nc"):
        with netCDF4.Dataset(name, "w") as file:
            for (axis, unit), count in zip(units.items(), PLANE.shape, strict=True):
                file.createDimension(axis, count)
                if unit is not None:
                    file.createVariable(axis, "f8", axis)[:] = 2 * np.arange(count)
                    file[axis].units = unit
            file.createVariable("source", "f8", [*units])[:] = PLANE
        return name
    with h5py.File(name, "w") as file:
        file["source"] = PLANE
        for dimension, (axis, unit) in zip(file["source"].dims, units.items(), strict=True):
            dimension.label = axis
            if unit is not None:
                file[axis] = 2 * np.arange(PLANE.shape[[*units].index(axis)])
                file[axis].attrs["units"] = unit
                file[axis].make_scale()
                dimension.attach_scale(file[axis])
    return name


@pytest.mark.parametrize("name", ["in.nc", "in.h5"])
@pytest.mark.parametrize(
    ("units", "expected"),
    [
        ({"x": "km", "y": "km"}, (8, 12)),
        ({"x": "meters", "y": "m"}, (8, 12)),
        ({"x": "m", "y": "cm"}, (8, 0.12)),
        ({"along": "km", "across": "m"}, (8, 0.012)),
        ({"x": "degrees_east", "y": "degrees_north"}, "angles, not lengths"),
        ({"lon": "", "lat": ""}, "angles, not lengths"),
        ({"x": "m", "level": "hPa"}, "cannot be converted"),
        ({"x": "m", "y": None}, "no coordinates along 'y'"),
    ],
)
def test_coordinates_are_put_in_one_unit_or_refused(name, units, expected):
    gridded(name, **units)
    if isinstance(expected, str):
        with pytest.raises(dcrm.InputError, match=f"{expected}.*--size"):
            dcrm.read(name)
    else:
        assert dcrm.read(name)["size"] == pytest.approx(expected)
    fields = dcrm.read(name, size=(3, 4))
    assert (fields["size"], fields["source"].tolist()) == (pytest.approx((3, 4)), PLANE.tolist())


def test_geometry_converts_to_the_first_axis_unit():
    facts = geometry([np.arange(3), np.arange(4), np.arange(3)], ["mm", "m", "inch"])
    assert facts["spacing"] == pytest.approx((1, 1000, 25.4))


def test_a_data_sets_own_cell_size_is_a_key():
    with h5py.File("in.h5", "w") as file:
        file.create_dataset("source", data=PLANE).attrs["dx"] = 0.5
    assert dcrm.read("in.h5", keys={"spacing": "source/dx"})["size"] == pytest.approx((2, 3))


def test_what_cf_defines_as_no_data_is_spare():
    with netCDF4.Dataset(gridded("in.nc", x="m", y="m"), "a") as file:
        file.createDimension("ends", 2)
        file.createVariable("edges", "f8", ("x", "ends"))
        for name in ("crs", "when", "height", "porosity"):
            file.createVariable(name, "f8")
        file["x"].bounds, file["when"].units = "edges", "days since 2001-01-01"
        file["source"].setncatts({"grid_mapping": "crs: x y", "coordinates": "height"})
        file.setncatts({"product_version": 2, "geospatial_lat_min": 4.0, "conversion": 9.0})
    with formats.opened(Path("in.nc"), Reading()) as contents:
        assert contents.arrays.keys() - contents.spare == {"source", "porosity", "conversion"}


def test_netcdf_refuses_an_undeclared_nan_and_keeps_a_byte_of_255():
    with netCDF4.Dataset(gridded("in.nc", x="m", y="m"), "a") as file:
        file.createVariable("coefficient", "u1", ("x", "y"))[:] = 255
    fields = dcrm.read("in.nc")
    assert "mask" not in fields
    assert (fields["coefficient"] == 255).all()
    with netCDF4.Dataset("in.nc", "a") as file:
        file["source"][0, 0] = np.nan
    assert "--ignore nan" in refused("inspect", "in.nc")
    assert np.count_nonzero(dcrm.read("in.nc", ignore=["nan"])["mask"] == 0) == 1
