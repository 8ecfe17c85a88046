"""Stress and strain from the derivative of a density, on expressions and tensors alike."""

from typing import Any, Literal

from dcrm.physics._solid import VOIGT, volume_change

#: A solid's density reads the gradient only through its symmetric part, or through F'F.
Kinematics = Literal["small strain", "finite strain"]


def stress_and_strain(
    nominal: Any, grad: Any, kinematics: Kinematics, across: Any
) -> tuple[list[Any], list[Any]]:
    """Both in Voigt's order, the strain with engineering shear; but in 2-D the stress has zz third.

    `nominal[i, j]` is the density's derivative by `grad[i, j]`, and `across` that by the strain
    across a plane. At finite strain they are Cauchy's stress and Green's strain.
    """
    dim, finite = len(grad), kinematics == "finite strain"
    stress, strain = [], []
    for i, j in VOIGT[dim]:
        pushed, stretched = nominal[i, j], grad[i, j] + grad[j, i]
        for k in range(dim) if finite else ():
            pushed = pushed + nominal[i, k] * grad[j, k]
            stretched = stretched + grad[k, i] * grad[k, j]
        stress.append(pushed)
        strain.append(stretched / 2 if i == j else stretched)
    if dim == 2:
        stress.insert(2, across)
    if finite:
        shrinking = 1 / (1 + sum(volume_change(grad)))
        stress = [component * shrinking for component in stress]
    return stress, strain


def with_von_mises(stress: Any, strain: Any) -> dict[str, Any]:
    """From arrays or tensors of those, with the components first."""
    xx, yy, zz, *shears = stress
    square = ((xx - yy) ** 2 + (yy - zz) ** 2 + (zz - xx) ** 2) / 2 + 3 * sum(s * s for s in shears)
    if getattr(square, "requires_grad", False):  # the root has no gradient at zero
        root = square.where(square > 0, 1).sqrt() * (square > 0)
    else:
        root = square**0.5
    in_grid = stress if shears[1:] else stress[[0, 1, 3]]
    return {"stress": in_grid, "von_mises": root[None], "strain": strain}
