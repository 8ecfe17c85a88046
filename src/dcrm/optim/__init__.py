"""The optimisers that the `optimizer` config group offers beside PyTorch's own."""

from dcrm.optim._adam import ClippedAdam
from dcrm.optim._muon import Muon
from dcrm.optim._soap import SOAP

__all__ = ["SOAP", "ClippedAdam", "Muon"]
