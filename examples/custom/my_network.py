"""A new network for dcrm: convolutions whose reach doubles with each layer.

export PYTHONPATH=examples/custom
python train.py model=custom model.module._target_=my_network.Dilated case.resolution=33
"""

from torch import Tensor, nn


class Dilated(nn.Module):
    def __init__(self, in_channels: int, out_channels: int, width: int = 16) -> None:
        super().__init__()
        self.first, self.last = nn.Conv2d(in_channels, width, 1), nn.Conv2d(width, out_channels, 1)
        self.layers = nn.ModuleList(
            nn.Conv2d(width, width, 3, padding=reach, dilation=reach)
            for reach in (1, 2, 4, 8, 2, 1)
        )

    def forward(self, x: Tensor) -> Tensor:
        x = self.first(x)
        for layer in self.layers:
            x = x + layer(nn.functional.gelu(x))
        return self.last(x)
