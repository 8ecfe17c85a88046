"""A DICOM file's frames, by pydicom: where each lies, and what its stored values stand for."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dcrm._files.readers.voxels import rescaled
from dcrm._files.stored import optional
from dcrm._support.errors import InputError

# The functional group in which an enhanced image keeps each attribute (PS3.3, C.7.6.16).
_GROUPS = {
    "ImagePositionPatient": "PlanePositionSequence",
    "ImageOrientationPatient": "PlaneOrientationSequence",
    **dict.fromkeys(
        ("PixelSpacing", "SpacingBetweenSlices", "SliceThickness"), "PixelMeasuresSequence"
    ),
    **dict.fromkeys(
        ("RescaleSlope", "RescaleIntercept", "ModalityLUTSequence"),
        "PixelValueTransformationSequence",
    ),
}
# Where pydicom would need a plug-in: imagecodecs' decoder, by the start of the syntax's name.
_DECODERS = {
    "JPEG-LS": "jpegls_decode",
    "JPEG 2000": "jpeg2k_decode",
    "High-Throughput JPEG 2000": "jpeg2k_decode",
    "JPEG XL": "jpegxl_decode",
    "JPEG ": "jpeg_decode",
}


def read_dataset(path: Path, *, pixels: bool) -> Any:
    """Some scanners write no preamble and no file meta, so their encoding is found by trial."""
    pydicom = optional("pydicom")
    dataset = pydicom.dcmread(path, stop_before_pixels=not pixels, force=True)
    if not dataset.file_meta.get("TransferSyntaxUID"):
        implicit, little = dataset.original_encoding
        name = f"{'Im' if implicit else 'Ex'}plicitVR{'Little' if little else 'Big'}Endian"
        dataset.file_meta.TransferSyntaxUID = getattr(pydicom.uid, name)
    return dataset


def count_frames(dataset: Any) -> int:
    return int(dataset.get("NumberOfFrames") or 1)


@dataclass(frozen=True)
class Frame:
    file: Path
    #: The file's header, and the frame's place in it.
    dataset: Any
    index: int
    #: What `--ignore` names. "rescale" and "mapping" pass over those transforms of the values.
    ignored: tuple[str, ...] = ()

    def __str__(self) -> str:
        return self.file.name + (f", frame {self.index + 1}" * (count_frames(self.dataset) > 1))

    def get(self, *names: str) -> Any:
        """The first of these attributes that it has: of its own, shared, or the file's."""
        per_frame = self.dataset.get("PerFrameFunctionalGroupsSequence") or []
        own = [per_frame[self.index]] if self.index < len(per_frame) else []
        groups = [*own, *(self.dataset.get("SharedFunctionalGroupsSequence") or [])]
        detector = self.dataset.get("DetectorInformationSequence") or []  # nuclear medicine's
        for name in names:
            inside = _GROUPS.get(name)
            items = [i for g in groups for i in g.get(inside) or []] if inside else groups
            for item in (*items, self.dataset, *detector):
                if (value := item.get(name)) is not None and value not in ("", []):
                    return value
        return None

    def numbers(self, *names: str) -> np.ndarray | None:
        return None if (value := self.get(*names)) is None else np.array(value, float)

    @property
    def rescale(self) -> tuple[float, float]:
        if "rescale" in self.ignored:
            return 1, 0
        slope = float(self.get("RescaleSlope") or 1) * float(self.get("DoseGridScaling") or 1)
        return slope, float(self.get("RescaleIntercept") or 0)

    @property
    def tables(self) -> list[Any]:
        """The modality's look-up tables, which stand in place of a rescale."""
        return [] if "rescale" in self.ignored else list(self.get("ModalityLUTSequence") or [])

    @property
    def real_world(self) -> list[Any]:
        if "mapping" in self.ignored:
            return []
        return list(self.get("RealWorldValueMappingSequence") or [])

    @property
    def has_modality_transform(self) -> bool:
        return bool(self.tables) or self.rescale != (1, 0)

    def mapped(self, stored: np.ndarray) -> np.ndarray:
        """By the modality's table or line, or else the real world's; never as for display."""
        if tables := self.tables:
            entries, first, _ = tables[0].LUTDescriptor
            table, entries = tables[0].LUTData, entries % 2**16 or 2**16
            if isinstance(table, bytes):
                order = "<" if self.dataset.original_encoding[1] else ">"
                table = np.frombuffer(table, "u1" if len(table) < 2 * entries else f"{order}u2")
            signed = stored.dtype.kind == "i" and first >= 2**15
            return _looked_up(
                np.ravel(table)[:entries].astype(np.int32), stored, first - signed * 2**16
            )
        if self.has_modality_transform or not self.real_world:
            return rescaled(stored, *self.rescale)
        item = self.real_world[0]
        if (table := item.get("RealWorldValueLUTData")) is not None:
            return _looked_up(np.ravel(table), stored, item.RealWorldValueFirstValueMapped)
        return rescaled(stored, item.RealWorldValueSlope, item.RealWorldValueIntercept)


def _looked_up(table: np.ndarray, stored: np.ndarray, first: int) -> np.ndarray:
    return table.take(stored.astype(np.int64) - first, mode="clip")


def stored_values(path: Path) -> np.ndarray:
    """(frames, rows, columns)"""
    dataset = read_dataset(path, pixels=True)
    syntax = dataset.file_meta.TransferSyntaxUID
    if not any(f"{kind}PixelData" in dataset for kind in ("", "Float", "DoubleFloat")):
        raise InputError("It ends before its pixels. It is truncated; copy it again.")
    decoder = next((v for start, v in _DECODERS.items() if syntax.name.startswith(start)), None)
    plain = syntax.is_transfer_syntax and not syntax.is_encapsulated
    if not (decoder or plain or syntax.name.startswith("RLE")):
        raise InputError(
            f"Its pixels are in {syntax.name!r}, which dcrm cannot decode. Convert it."
        )
    values = np.stack([*_decoded(dataset, decoder)]) if decoder else dataset.pixel_array
    values = values.reshape(count_frames(dataset), dataset.Rows, dataset.Columns, -1)
    if dataset.get("PhotometricInterpretation") == "PALETTE COLOR" or (
        values.shape[-1] > 1 and (values != values[..., :1]).any()
    ):
        raise InputError("It is in colour. Save one channel at one time.")
    return values[..., 0]


def _decoded(dataset: Any, decoder: str) -> Iterator[np.ndarray]:
    """A codec knows neither of the sign nor of the bits that are unused."""
    import imagecodecs

    frames = optional("pydicom.encaps").generate_frames
    kind = np.dtype(
        f"{'i' if dataset.PixelRepresentation else 'u'}{-(-dataset.BitsAllocated // 8)}"
    )
    unused = 8 * kind.itemsize - dataset.BitsStored
    for code in frames(dataset.PixelData, number_of_frames=count_frames(dataset)):
        # A JPEG that is cut short would be filled in with grey.
        if decoder != "jpegxl_decode" and b"\xff\xd9" not in code[-2048:]:
            raise InputError("Its pixels have no end mark. It is truncated; copy it again.")
        yield getattr(imagecodecs, decoder)(code).astype(kind) << unused >> unused
