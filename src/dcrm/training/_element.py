"""The finite element on which a network is trained, for a solid whose `element` is "auto"."""

import copy
from contextlib import suppress
from pathlib import Path

import torch

from dcrm._api import storage
from dcrm._api.reduced import members_of
from dcrm._support.errors import InputError
from dcrm.cases import Family
from dcrm.cases._base import Source
from dcrm.physics._elements import PLAIN, chooses_element, element_of, with_element


def with_chosen_element(case: Source, checkpoint: Path | None) -> Source:
    """Return the case with the element to train on.

    A family's is chosen on trial members, or read from the checkpoint that a run resumes from. Any
    other case has no ranges to try, and keeps plain cells.
    """
    if not (chooses_element(case.physics) and _has_members(case)):
        return case
    if checkpoint is None:
        with torch.no_grad():
            (members := members_of(case)).choose_element()
        return on_element(case, element_of(members.physics))
    with suppress(InputError):  # the oldest checkpoints describe no model, and had plain cells
        return on_element(case, storage.read(checkpoint)[0]["physics"]["arguments"].get("element"))
    return case


def _has_members(case: Source) -> bool:
    return isinstance(case, Family) and type(case).sample is Family.sample


def on_element(case: Source, element: str | None) -> Source:
    """Return the case with that element, unless it names its own. None is the plain one."""
    if element in (None, PLAIN):
        return case
    changed = copy.copy(case)
    object.__setattr__(changed, "physics", with_element(case.physics, element))
    return changed
