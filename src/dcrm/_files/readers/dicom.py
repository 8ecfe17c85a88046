"""A DICOM volume: the frames of one file, or of a folder of them, in the order of their places."""

import warnings
from collections import defaultdict
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any

import numpy as np

from dcrm._files.options import Reading, option
from dcrm._files.readers.dicom_frames import Frame, count_frames, read_dataset, stored_values
from dcrm._files.readers.voxels import voxels
from dcrm._files.stored import UNNAMED, Contents, blamed_on, quoted, readable
from dcrm._support.errors import InputError

SUFFIXES = (".dcm", ".ima", ".dicom")
_PIXEL_SIDES = ("PixelSpacing", "ImagerPixelSpacing", "NominalScannedPixelSpacing")
# Each of these tells something of the distance between slices.
_DEPTHS = (
    "ImagePositionPatient",
    "SliceLocation",
    "SpacingBetweenSlices",
    "SliceThickness",
    "GridFrameOffsetVector",
    "SliceLocationVector",
)
_ALIKE = (("Rows",), ("Columns",), _PIXEL_SIDES, ("ImageOrientationPatient",))
# With no preamble, a file starts with the number of the group 2 or 8, in either byte order.
_FIRST_GROUPS = (b"\x02\x00", b"\x08\x00", b"\x00\x08")
# Slices may lie this share of a step from their even places, or as far as their digits allow.
_UNEVEN = 0.1


def recognises(path: Path) -> bool:
    """By its content too, as scanners often give no suffix."""
    if not path.is_file() or path.name[0] == "." or path.name.upper() == "DICOMDIR":
        return False
    if path.suffix.lower() in SUFFIXES:
        return True
    with path.open("rb") as file:
        start = file.read(132)
    if start[128:] == b"DICM" or not start.startswith(_FIRST_GROUPS):
        return start[128:] == b"DICM"
    with suppress(Exception), warnings.catch_warnings(action="ignore"):
        return bool({"SOPClassUID", "Rows"} & {*read_dataset(path, pixels=False).dir()})
    return False


def slices_in(folder: Path) -> list[Path]:
    """None, if its files are whole volumes."""
    files = sorted(filter(recognises, folder.iterdir()))
    with suppress(Exception), warnings.catch_warnings(action="ignore"):  # reading will say why
        first = read_dataset(files[0], pixels=False)
        if count_frames(first) > 1 and "ConcatenationUID" not in first:
            return []
    return files


def read(files: list[Path], reading: Reading) -> Contents:
    """Return the volume that the frames of these files make up."""
    contents, ignored = Contents({}), reading.ignore

    def blamed(file: Path) -> Any:
        return blamed_on(Path(file.name)) if files[1:] else nullcontext()

    frames = []
    for file in files:
        with blamed(file), readable():
            frames += _frames_of(file, ignored)
    # A scout view may be filed with its series, as may a report.
    frames = [f for f in frames if "LOCALIZER" not in (f.get("ImageType") or ())] or frames
    if not frames:
        raise InputError("It holds no image, but a report or the like. Give the scan's own series.")
    if others := sorted({*files} - {frame.file for frame in frames}):
        contents.notes.append(f"{quoted(file.name for file in others)}, which are no slices")
    _require_alike(frames)
    frames, affine = _stacked(frames, contents)
    for frame in frames:
        _require_one_scale(frame)
    contents.notes += [f"its {word}" for word in ("rescale", "mapping") if word in ignored]

    def load() -> np.ndarray:
        places, slices = defaultdict(list), [np.empty(0)] * len(frames)
        for place, frame in enumerate(frames):
            places[frame.file].append(place)
        for file, some in places.items():
            with blamed(file), readable():
                values = stored_values(file)
                for place in some:
                    slices[place] = frames[place].mapped(values[frames[place].index])
        return np.stack(slices).T

    shape = int(frames[0].get("Columns")), int(frames[0].get("Rows")), len(frames)
    remark = f"{len(frames):,} DICOM slices, ordered by position and rescaled"
    has_sides = frames[0].get(*_PIXEL_SIDES) is not None
    unit = "mm" if has_sides else ""
    contents.arrays[UNNAMED] = voxels(shape, load, affine, remark, unit=unit, has_sides=has_sides)
    return contents


def _frames_of(file: Path, ignored: tuple[str, ...]) -> list[Frame]:
    dataset = read_dataset(file, pixels=False)
    if dataset.get("Rows") and dataset.get("Columns"):
        if "MOSAIC" in (dataset.get("ImageType") or ()):
            raise InputError("Its slices are tiled into a mosaic. Convert it with dcm2niix.")
        if (count := count_frames(dataset)) > file.stat().st_size:
            raise InputError(
                f"It cannot hold the {count:,} frames that it claims. It is truncated."
            )
        return [Frame(file, dataset, index, ignored) for index in range(count)]
    kind = dataset.get("SOPClassUID") or dataset.file_meta.get("MediaStorageSOPClassUID")
    if not kind or "Image" in kind.name or kind.name == kind:
        raise InputError("It has no image. If it is cut short, copy it again; if not, remove it.")
    return []


def _require_alike(frames: list[Frame]) -> None:
    first = frames[0]
    for frame in frames:
        what = "belong to two series" * (
            frame.get("SeriesInstanceUID") != first.get("SeriesInstanceUID")
        )
        for names in () if what else _ALIKE:
            ours, theirs = frame.numbers(*names), first.numbers(*names)
            if (ours is None) != (theirs is None) or (
                ours is not None
                and theirs is not None
                and not np.allclose(ours, theirs, 1e-4, 1e-4)
            ):
                what = what or f"differ in {names[0]}"
        if what:
            raise InputError(
                f"{quoted([first, frame])} {what}. Keep the slices of one series in each folder."
            )


def _stacked(frames: list[Frame], contents: Contents) -> tuple[list[Frame], np.ndarray]:
    """In order, and the affine map of their voxels."""
    first = frames[0]
    orientation, sides = first.numbers("ImageOrientationPatient"), first.numbers(*_PIXEL_SIDES)
    along_rows, down_columns = np.eye(2, 3) if orientation is None else orientation.reshape(2, 3)
    if sides is None and frames[1:] and first.get(*_DEPTHS) is not None:
        contents.why_sides_unknown.append(
            "It gives the distance between its slices, but not the size of a pixel. State a "
            "voxel's sides with --spacing."
        )
    between_rows, between_columns = (1.0, 1.0) if sides is None else sides
    normal = np.cross(along_rows, down_columns)
    depth = float(first.get("SpacingBetweenSlices", "SliceThickness") or 0) or between_columns
    positions = _positions(frames, normal, depth, contents)
    order = np.argsort(positions @ normal, kind="stable")
    frames, positions = [frames[k] for k in order], positions[order]
    ahead = _even_step(frames, positions, normal) if frames[1:] else normal * abs(depth)
    axes = along_rows * between_columns, down_columns * between_rows, ahead
    return frames, np.column_stack([*axes, positions[0]])


def _positions(
    frames: list[Frame], normal: np.ndarray, depth: float, contents: Contents
) -> np.ndarray:
    """(frames, 3). Older and secondary images give only a distance along the stack, or a number."""
    first, given = frames[0], [frame.numbers("ImagePositionPatient") for frame in frames]
    one_file = frames[-1].file == first.file
    if (known := [position is not None for position in given]).count(known[0]) < len(known):
        raise InputError(
            f"{quoted([frames[known.index(False)]])} has no position, and others have. If it is "
            "cut short, copy it again; if not, remove it."
        )
    listed = "PerFrameFunctionalGroupsSequence" in first.dataset
    if all(known) and (listed or not one_file or not frames[1:]):
        return np.array(given)
    start = np.zeros(3) if given[0] is None else given[0]
    offsets = first.numbers("GridFrameOffsetVector", "SliceLocationVector") if one_file else None
    if offsets is None and not one_file and all(f.get("SliceLocation") is not None for f in frames):
        offsets = np.array([frame.numbers("SliceLocation") for frame in frames])
    if offsets is None:
        numbers = [frame.index if one_file else frame.get("InstanceNumber") for frame in frames]
        if None in numbers:
            raise InputError("Its slices have no positions and no numbers. Save it as a volume.")
        offsets = depth * np.array(numbers, float)
        if frames[1:] and first.get(*_PIXEL_SIDES) and not first.get("SpacingBetweenSlices"):
            contents.why_sides_unknown.append(
                "Its slices have no positions, so the distance between them is unknown. State a "
                "voxel's sides with --spacing."
            )
    return start + np.outer(np.ravel(offsets) - np.ravel(offsets)[0], normal)


def _even_step(frames: list[Frame], positions: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """From each slice to the next."""
    steps, ahead = np.diff(positions @ normal), (positions[-1] - positions[0]) / (len(frames) - 1)
    digits = next(
        (d for d in range(1, 7) if np.allclose(positions.round(d), positions, 0, 1e-9)), 7
    )
    rounding = min(10.0**-digits * np.abs(normal).sum(), 0.35 * steps.mean())
    allowed = max(_UNEVEN * steps.mean(), 1.01 * rounding)
    strays = np.abs(positions - positions[0] - np.outer(range(len(frames)), ahead)).max(1)
    if not (steps.min() > 0 and np.ptp(steps) <= allowed and strays.max() <= allowed):
        twice = steps.min() <= 0.01 * steps.max()
        odd = int(steps.argmin() if twice else steps.argmax())
        cause = "A slice is there twice, as for two times" if twice else "A slice is missing there"
        raise InputError(
            f"{quoted(frames[odd : odd + 2])} lie {steps[odd]:g} mm apart, and others from "
            f"{steps.min():g} to {steps.max():g}. {cause}, or they are unevenly placed: complete "
            "the series, or resample it."
        )
    square = normal * steps.mean()
    return square if np.abs(ahead - square).max() * len(steps) <= rounding else ahead


def _require_one_scale(frame: Frame) -> None:
    """Refuse a frame that gives its stored values two meanings."""
    lines = [
        (item.get("RealWorldValueSlope"), item.get("RealWorldValueIntercept"))
        for item in frame.real_world
    ]

    def all_equal(line: tuple[Any, Any]) -> bool:
        return all(None not in (*own, *line) and np.allclose(own, line, 1e-4, 0) for own in lines)

    if lines[1:] and not all_equal(lines[0]):
        raise InputError(
            f"{quoted([frame])} has several real world value mappings, which differ. Pass over "
            f"them with {option('ignore', 'mapping')}, and give thresholds without them."
        )
    if lines and frame.has_modality_transform and (frame.tables or not all_equal(frame.rescale)):
        raise InputError(
            f"{quoted([frame])} has a rescale and a real world value mapping, which give different "
            f"values. Pass over one with --ignore rescale or {option('ignore', 'mapping')}."
        )
