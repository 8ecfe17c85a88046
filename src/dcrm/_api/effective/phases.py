"""Anisotropic phases: from a matrix and an orientation for each label to a law and its field."""

from collections.abc import Mapping
from typing import Any, cast

import numpy as np

from dcrm._grid.energy.closed_forms import is_conduction, is_hooke
from dcrm._grid.intake.footprint import require_for_labels
from dcrm._grid.intake.frame import Frame, as_array
from dcrm._grid.intake.materials import Materials
from dcrm._support.errors import InputError
from dcrm.physics import Elasticity, Physics, _anisotropic
from dcrm.physics._solid import VOIGT, is_thin, lame

# A matrix from a table may be asymmetric by its last printed digit.
_ASYMMETRY = 1e-6
# A quaternion that was typed with two decimals is this close to unit length.
_UNIT_LENGTH = 0.02
_IN_PLANE: Any = np.ix_([0, 1, 5], [0, 1, 5])
# By whether it is a solid, and the axes.
_LAWS = {
    (True, 3): _anisotropic.AnisotropicSolid,
    (True, 2): _anisotropic.AnisotropicPlate,
    (False, 3): _anisotropic.AnisotropicConductor,
    (False, 2): _anisotropic.AnisotropicSheet,
}


def _rows(value: Any) -> int:
    """How many it has if it is a matrix, and else 0."""
    listed = (
        not isinstance(value, str) and hasattr(value, "__len__") and getattr(value, "ndim", 1) > 0
    )
    return len(value) if listed and len(value) > 1 and np.ndim(value[0]) == 1 else 0


def are_anisotropic(materials: Any) -> bool:
    return isinstance(materials, Mapping) and any(map(_rows, materials.values()))


def hold_a_stiffness(materials: Any) -> bool:
    return isinstance(materials, Mapping) and 6 in map(_rows, materials.values())


def anisotropic(
    physics: Physics,
    fields: dict[str, Any],
    keys: dict[str, Any],
    materials: Mapping[Any, Any],
    orientations: Any,
) -> tuple[Physics, dict[str, np.ndarray]]:
    """The law, and its fields, for the labels in `coefficient`."""
    if not (is_hooke(physics) or is_conduction(physics)):
        raise InputError(
            f"A material that is a matrix is linear, and {type(physics).__name__} is another law. "
            "Choose poisson or elasticity."
        )
    for name in fields.keys() - {"coefficient", "mask"}:
        raise InputError(f"{name} cannot be given with materials that are matrices. Leave it out.")
    phases = Materials({key: index + 1 for index, key in enumerate(materials)})
    labels = phases.labels(as_array("coefficient", fields["coefficient"]))
    require_for_labels(labels.shape, 21)
    dim = Frame.of(physics, keys, 3 if labels.ndim > 2 else 2).dim
    present, cells = np.unique(labels, return_inverse=True)
    if np.isnan(indices := phases(present)["coefficient"] - 1).any():
        raise InputError("The labels hold NaN. Give every cell a label.")
    matrices = np.array([_matrix(physics, *item) for item in materials.items()])[
        indices.astype(int)
    ]
    if orientations is not None:
        turns = np.array([_rows(value) > 0 for value in materials.values()])[indices.astype(int)]
        rotations = np.array([_rotation(orientations, label) for label in present[turns].tolist()])
        matrices[turns] = _rotated(matrices[turns], rotations.reshape(-1, 3, 3))
    solid = matrices.any((1, 2))
    matrices[~solid] = matrices[solid.argmax()] if solid.any() else np.eye(len(matrices[0]))
    law = _LAWS[is_hooke(physics), dim]
    if dim == 2 and is_hooke(physics) and not is_thin(cast(Elasticity, physics), 2):
        law = _anisotropic.AnisotropicSlice
    elif dim == 2:
        matrices = _in_plane(physics, matrices)
    triangle = matrices[:, *np.triu_indices(matrices.shape[-1])]
    field = np.moveaxis(triangle.T[:, cells.reshape(labels.shape)], 0, -1 - dim)
    mask = solid[cells].reshape(labels.shape) * as_array("mask", fields.get("mask", True))
    return law(), {"matrix": field, "mask": mask}


def _matrix(physics: Physics, key: Any, value: Any) -> np.ndarray:
    """An isotropic material's too. A void's is zero."""
    size, kind = (6, "stiffness") if is_hooke(physics) else (3, "conductivity")
    try:
        matrix = np.array(value.split(":") if isinstance(value, str) else value, float)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.ndim < 2 and 0 < matrix.size <= 1 + (size == 6):
        modulus, *ratio = np.ravel(matrix)
        matrix = (
            np.eye(3)
            if size == 3
            else _isotropic(*ratio or [cast(Elasticity, physics).poisson_ratio])
        )
        matrix = modulus * matrix if modulus else np.zeros_like(matrix)
    if matrix.shape != (size, size):
        raise InputError(
            f"The material {key} is no {kind}. Give a matrix of {size} x {size} numbers, or an "
            "isotropic material with no expansion. A stiffness needs the physics elasticity."
        )
    if not np.abs(matrix - matrix.T).max() <= _ASYMMETRY * np.abs(matrix).max() < np.inf:
        raise InputError(
            f"The {kind} of the material {key} is not symmetric and finite. Correct it."
        )
    if matrix.any() and (least := np.linalg.eigvalsh(matrix)[0]) <= 0:
        raise InputError(
            f"The {kind} of the material {key} is not positive definite: it has the eigenvalue "
            f"{least:.3g}. Correct it, or give 0 for a void."
        )
    return (matrix + matrix.T) / 2


def _isotropic(ratio: float) -> np.ndarray:
    with np.errstate(all="ignore"):
        (lam, mu), normal = lame(Elasticity(), np.float64(ratio), 3), np.repeat([1.0, 0.0], 3)
        return lam * np.outer(normal, normal) + mu * np.diag(1 + normal)


def _rotation(orientations: Any, label: float) -> np.ndarray:
    from scipy.spatial.transform import Rotation  # it takes a tenth of a second to import

    try:
        if not isinstance(orientations, Mapping) and not 0 <= label == int(label):
            raise IndexError
        given = orientations[label if isinstance(orientations, Mapping) else int(label)]
    except (LookupError, TypeError):
        raise InputError(
            f"The label {label:g} has no orientation. Give one for each label whose material is a "
            "matrix; (0, 0, 0, 1) leaves it as it is."
        ) from None
    try:
        rotation = given if isinstance(given, Rotation) else Rotation.from_quat(given)
        if not np.isfinite(matrix := rotation.as_matrix().reshape(3, 3)).all():
            raise ValueError
    except (TypeError, ValueError):
        raise InputError(
            f"The orientation of the label {label:g} is no rotation. Give one of SciPy's, or a "
            "quaternion (x, y, z, w)."
        ) from None
    if (
        not isinstance(given, Rotation)
        and abs((length := np.linalg.norm(given)) - 1) > _UNIT_LENGTH
    ):
        raise InputError(
            f"The orientation of the label {label:g} has the length {length:.4g}, and a rotation's "
            "quaternion (x, y, z, w) has 1. For an axis and an angle, give "
            "(axis * sin(angle / 2), cos(angle / 2))."
        )
    return matrix


def _rotated(matrices: np.ndarray, rotations: np.ndarray) -> np.ndarray:
    """From the material's axes to the grid's. A stiffness turns by Bond's matrix."""
    if matrices.shape[-1] == 6:
        i, j = np.transpose(VOIGT[3])
        first, second = rotations[:, i], rotations[:, j]
        rotations = first[..., i] * second[..., j] + first[..., j] * second[..., i] * (i != j)
    return rotations @ matrices @ rotations.mT


def _in_plane(physics: Physics, matrices: np.ndarray) -> np.ndarray:
    """Return a conductor's matrices where nothing varies along z, or a solid's in plane stress."""
    if not is_hooke(physics):
        return matrices[:, :2, :2]
    return np.linalg.inv(np.linalg.inv(matrices)[:, *_IN_PLANE])
