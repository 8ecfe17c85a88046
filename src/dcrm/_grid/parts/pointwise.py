"""A law's response at a list of points, in torch."""

from collections.abc import Mapping
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from dcrm._compiler.definition import density_of, in_space
from dcrm._compiler.laws import Law
from dcrm._grid.energy.autograd import derivative

# A change of the gradient by this share is so small that any law is linear across it, and so large
# that its digits are kept.
_SLIGHT = 1e-6


class Response:
    """A law at points where u and each field are [component, point].

    Its methods take the gradient there, [component, axis, point].
    """

    def __init__(self, law: Law, u: Tensor, fields: Mapping[str, Tensor]) -> None:
        self.law, self._shape = law, (1, 1, -1, *[1] * (law.dim - 1))
        self._u, self._fields = self._laid(u), {k: self._laid(v) for k, v in fields.items()}
        self._tied = torch.is_grad_enabled() and any(v.requires_grad for v in (u, *fields.values()))

    def _laid(self, values: Tensor) -> Tensor:
        """Return the values with their points in the axes that a density expects."""
        return values.unflatten(-1, self._shape)

    def nominal(self, grad: Tensor) -> Tensor:
        """Return the density's derivative by the gradient: nominal stress, or minus the flux."""
        density = partial(density_of, self.law.physics, self._u, fields=self._fields)
        return derivative(density, self._laid(grad), self._tied).flatten(2)

    def changes(self, grad: Tensor, nominal: Tensor, normals: Tensor) -> Tensor:
        """Return the derivative of the `nominal` stress at `grad` by each component's derivative
        along the `normals`, [that component, component, axis, point]."""
        law, scale = self.law, float(grad.detach().nan_to_num().abs().max())
        if law.is_quadratic and not any(self._fields[k].stride(3) for k in law.stiffness_fields):
            return self._uniform_tangent() @ normals
        size = max(scale, 1.0) if law.is_quadratic else _SLIGHT * (scale or 1.0)
        steps = size * torch.eye(len(grad), dtype=grad.dtype)[..., None, None] * normals
        return (torch.stack([self.nominal(grad + step) for step in steps]) - nominal) / size

    def _uniform_tangent(self) -> Tensor:
        """Return a uniform linear law's tangent, [changed component, component, axis, changed]."""
        components, dim = self.law.components, self.law.dim
        units = pad(torch.eye(components * dim, dtype=torch.float64), (1, 0))

        def first(values: Tensor) -> Tensor:
            return values.flatten(1)[:, :1].expand(-1, units.shape[1])

        probe = Response(self.law, first(self._u), {k: first(v) for k, v in self._fields.items()})
        stress = probe.nominal(units.unflatten(0, (components, dim)))
        return (stress[..., 1:] - stress[..., :1]).unflatten(2, (components, dim)).movedim(2, 0)

    def across(self, grad: Tensor) -> Tensor:
        """Return the nominal stress across the plane, [point]: zero, but in plane strain."""
        zero = torch.zeros_like(self._u[0])
        if not self.law.is_plane_strain:
            return zero.flatten()

        def whole(strain: Tensor) -> Tensor:
            given = in_space(self._u, self._laid(grad), strain, self._fields)
            return density_of(self.law.physics, *given)

        return derivative(whole, zero, self._tied or grad.requires_grad).flatten()

    def output(self, name: str, grad: Tensor) -> Tensor:
        """Return one of the law's own outputs, [component, point]."""
        values = getattr(self.law.physics, name)(self._u, self._laid(grad), self._fields)
        return values.reshape(-1, grad.shape[-1]).double()
