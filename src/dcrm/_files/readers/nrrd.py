"""NRRD. Its header is read by pynrrd, as ITK passes over units and what is unknown."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from dcrm._files.readers import itk
from dcrm._files.readers.coordinates import in_millimetres, unconverted
from dcrm._files.readers.voxels import three_axes, voxels
from dcrm._files.stored import UNNAMED, Contents, optional
from dcrm._grid.grid import by
from dcrm._support.errors import InputError

SUFFIXES = (".nrrd", ".nhdr")
# The axes that run against DICOM's, by the initials of a space's name.
_REVERSED = {"RAS": [0, 1], "LAS": [1]}
_OF_SPACE = ("domain", "space", "???", "none")


def _header(path: Path) -> dict[str, Any]:
    """By each field's name without spaces, as both spellings are in use."""
    lines = []
    with path.open("rb") as file:
        while line := file.readline(2**16).strip():
            lines.append(line)
            if line.partition(b":")[2].split()[:1] == [b"LIST"]:  # the rest are names of files
                break
    header = optional("nrrd").read_header(line for line in lines if b":=" not in line)
    return {name.replace(" ", ""): value for name, value in header.items()}


def read(path: Path) -> Contents:
    itk.require_data_files(path)
    header, contents = _header(path), Contents({})
    sizes = header["sizes"].tolist()
    kinds, directions = header.get("kinds", ["domain"] * len(sizes)), header.get("spacedirections")
    axes = [
        k
        for k, kind in enumerate(kinds)
        if (kind in _OF_SPACE if directions is None else np.isfinite(directions[k]).all())
    ][:3]
    if any(count > 1 for k, count in enumerate(sizes) if k not in axes):
        raise InputError(f"It has {by(sizes)} values. Save one channel at one time.")
    shape, affine = three_axes(tuple(sizes[k] for k in axes)), np.eye(3, 4)
    has_sides = True
    if directions is None:
        sides, affine[: len(axes), 3], has_sides = _along_axes(header, axes, contents)
        units = [unit for k, unit in enumerate(header.get("units", ())) if k in axes]
        units = units or header.get("spaceunits", [])[: len(axes)]
        factors, unit = in_millimetres([1] * len(axes), units, contents.why_sides_unknown)
        affine[range(len(axes)), range(len(axes))] = sides
        affine[: len(axes)] *= np.c_[[*factors]]
    else:
        units = header.get("spaceunits") or [
            unit for k, unit in enumerate(header.get("units", ())) if k in axes
        ]
        affine, unit = _in_space(header, np.array(directions)[axes, :3], units, contents)

    def load() -> np.ndarray:
        if header["encoding"].lower() in ("bzip2", "bz2"):  # ITK is built without it
            return optional("nrrd").read(os.fspath(path))[0]
        return itk.values_of(path, "NrrdImageIO")

    contents.arrays[UNNAMED] = voxels(
        shape, load, affine, *unconverted(units, unit), unit=unit, has_sides=has_sides
    )
    return contents


def _in_space(
    header: dict[str, Any], steps: np.ndarray, units: list[str], contents: Contents
) -> tuple[np.ndarray, str]:
    """The affine map and its unit, from each axis' step. A unit belongs to an axis of the space."""
    affine, (axes, dim) = np.zeros((3, 4)), steps.shape
    affine[:dim, :axes] = steps.T
    affine[:dim, 3] = np.nan_to_num(header.get("spaceorigin", np.zeros(3))[:dim])
    factors, unit = in_millimetres(
        [1] * dim, [*units, "", "", ""][:dim], contents.why_sides_unknown
    )
    affine[:dim] *= np.c_[[*factors]]
    if axes == 2:
        normal = np.cross(affine[:, 0], affine[:, 1])
        affine[:, 2] = normal / (np.linalg.norm(normal) or 1)
    words = header.get("space", "").upper().replace("_", "-").split("-")
    affine[
        _REVERSED.get("".join(w[:1] for w in words)[:3] if words[1:] else words[0][:3], [])
    ] *= -1
    return affine, unit


def _along_axes(
    header: dict[str, Any], axes: list[int], contents: Contents
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Return a voxel's sides, the first voxel's centre, and whether the header gives any side."""
    sizes = header["sizes"][axes]
    sides, low, high = (
        np.array(header.get(name, np.full(len(header["sizes"]), np.nan)))[axes]
        for name in ("spacings", "axismins", "axismaxs")
    )
    given = header.get("centerings") or header.get("centers", "").split() or ["???"] * 16
    centring = np.array(given)[axes]
    derived = np.isnan(sides) & np.isfinite(high - low)
    sides = np.where(derived, (high - low) / np.maximum(1, sizes - (centring == "node")), sides)
    if (derived & ~np.isin(centring, ("node", "cell"))).any():
        contents.why_sides_unknown.append(
            "It does not say whether its axes' ends are voxels' centres or their faces. State a "
            "voxel's sides with --spacing."
        )
    unknown = np.isnan(sides)
    if (unknown & (sizes > 1)).any() and not unknown.all():
        contents.why_sides_unknown.append(
            "It lacks a voxel's side along one axis. State them all with --spacing."
        )
    sides[unknown] = 1 if unknown.all() else abs(sides[~unknown][0])
    return sides, np.nan_to_num(low + sides / 2 * (centring != "node")), not unknown.all()
