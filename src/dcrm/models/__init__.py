"""The networks that the `model` config group chooses from."""

from dcrm.models._base import Network as _Network
from dcrm.models._blocks import BlockMultigrid
from dcrm.models._custom import FNO, Custom
from dcrm.models._modes import Modes
from dcrm.models._multigrid import MultigridUNet
from dcrm.models._solids import SolidMultigrid
from dcrm.models._unet import UNet
from dcrm.models._unet_paper import PaperUNet

__all__ = [
    "FNO",
    "BlockMultigrid",
    "Custom",
    "Modes",
    "MultigridUNet",
    "PaperUNet",
    "SolidMultigrid",
    "UNet",
]

# The names under which they are stored in a surrogate.
_BUILT_IN: dict[str, type[_Network]] = {
    "unet": UNet,
    "unet_paper": PaperUNet,
    "multigrid": MultigridUNet,
    "blocks": BlockMultigrid,
    "solids": SolidMultigrid,
    "custom": Custom,
    "fno": FNO,
}
