"""`dcrm.score`: a trained run's errors on test samples, which may be other ones than its own."""

from pathlib import Path
from typing import Any

import torch
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import OmegaConf

from dcrm._api.loading import load
from dcrm._api.metrics import joined
from dcrm._api.predict import Surrogate
from dcrm._api.reduced import FamilySurrogate
from dcrm._api.storage import describe_physics
from dcrm._modes.testing import errors_by_sample, parameters_for_testing
from dcrm._report.run_folder import RunFolder
from dcrm._support import memory
from dcrm._support.errors import InputError
from dcrm._support.result import Result
from dcrm.cases import Case
from dcrm.cases._splitting import splits_of
from dcrm.physics._elements import element_of
from dcrm.training._composing import (
    Place,
    check_strings,
    composed,
    keys_of,
    plain_hydra_errors,
    without_unset_sampling,
)
from dcrm.training._config import SAMPLING_KEYS, Config, check_trusted, validate
from dcrm.training._datasets import EvaluationSet, Labeller
from dcrm.training._element import on_element
from dcrm.training._evaluation import all_errors
from dcrm.training._memory.modes import require_for_scoring_modes
from dcrm.training._memory.stages import require_for_scoring

# The keys of a case that apply to a test file too. All others say how samples are drawn or split.
_ABOUT_FILES = ("case.test_path", "case.path", "case.read", "case.stream", "case.physics")


@memory.explained()
def score(
    run: Place,
    *overrides: str,
    case: Case | None = None,
    trust_code: bool = False,
    device: str | torch.device = "cpu",
) -> Result:
    """Measure a trained run's errors against the reference solver, or against a file's labels.

    With no overrides, the samples are the run's own test set, and the means are those of its
    `metrics.json`.

    Args:
        run: A run's folder, or the surrogate or a checkpoint in it.
        *overrides: Changes to its case, as in "case.seed=1", "case.resolution=256",
            "case.test_path=new.h5" or "case=case2". Only a model that serves any grid, or any
            resolution, takes another one.
        case: A case as an object, in place of the run's.
        trust_code: Whether to import a physics, network or case of yours that the run names.
        device: Where the network runs, as torch names it.

    Returns:
        Each metric by name, such as `rel_l2`, as an array with one value for each sample.

    Examples:
        >>> errors = dcrm.score("outputs/RUN", "case.alpha=[10,20]").rel_l2  # doctest: +SKIP
    """
    check_strings(overrides)
    trust_code = trust_code or "trust_code=true" in overrides
    changes = [override for override in overrides if not override.startswith("trust_code=")]
    path = Path(run).expanduser()
    stored = RunFolder.holding(path).read_config()
    if not trust_code and case is None:
        check_trusted(stored["case"], "pass --trust-code (in Python, trust_code=True)")
    model = load(path, trust_code=trust_code, device=device)
    keys = keys_of(changes)
    node = _with_test_source(_changed(stored["case"], changes, case), stored["case"], keys, case)
    config = validate(stored | {"case": node}, case)
    if isinstance(model, FamilySurrogate):
        return _score_family(model, config)
    return _score_network(model, config)


def _changed(node: dict[str, Any], overrides: list[str], case: Case | None) -> dict[str, Any]:
    """Return the config's `case` node with the overrides applied."""
    keys = keys_of(overrides)
    for key in keys:
        group, _, name = key.partition(".")
        if group != "case" or (case is not None and name not in SAMPLING_KEYS):
            what = "case.seed and case.test_path" if case else "the case and its keys"
            raise InputError(f"Only {what} can be changed for a score, and not {key}.")
    if "case" in keys:
        with composed(overrides) as config, plain_hydra_errors():
            return without_unset_sampling(
                OmegaConf.to_container(config.case, throw_on_missing=True)
            )
    changed = OmegaConf.create({"case": node})
    with plain_hydra_errors():
        for override in OverridesParser.create().parse_overrides(overrides):
            if override.is_sweep_override():
                raise InputError(f"{override.input_line} has several values. Score one at a time.")
            if override.is_delete():
                raise InputError(f"A score cannot delete {override.key_or_group}. Give a value.")
            OmegaConf.update(changed, override.key_or_group, override.value())
    return without_unset_sampling(OmegaConf.to_container(changed.case))


def _with_test_source(
    node: dict[str, Any], trained: dict[str, Any], keys: list[str], case: Case | None
) -> dict[str, Any]:
    """Return the changed `case` node with the `test_path` that the overrides mean, or with none.

    A file that the overrides name is tested on whole. Otherwise an override of how samples are
    drawn asks for drawn ones, even if the run had a test file.
    """
    drawing = [key for key in keys if key != "case" and not key.startswith(_ABOUT_FILES)]
    is_files = case is None and node["_target_"].endswith(".Files")
    file_key = _key_of_test_file(keys, is_files)
    path = node.get(file_key) if file_key else None

    if path:
        if drawing:
            raise InputError(f"All of {path} is tested on, so leave {drawing[0]} out.")
        if "path" in trained and Path(str(path)).resolve() == Path(trained["path"]).resolve():
            raise InputError(f"The run trained on {path}. Give a file of other samples.")
        if is_files:
            return node | {"test_path": path, "test_samples": None}
        return node | {"test_path": path}
    if is_files and (drawing or file_key):
        raise InputError(
            f"{(drawing or keys)[0]} cannot be set for a run on files: to split them anew would "
            "test on samples that it trained on. Give other samples, as case.test_path."
        )
    if drawing or case is not None:
        return {key: value for key, value in node.items() if key != "test_path"}
    return node


def _key_of_test_file(keys: list[str], is_files: bool) -> str | None:
    """Return the case's key by which the overrides name a file to test on, if they name one."""
    if "case.test_path" in keys:
        return "test_path"
    return "path" if is_files and "case.path" in keys else None


def _score_network(model: Surrogate, config: Config) -> Result:
    case, sampling, operator = config.make_case(), config.sampling(), model._operator
    case = on_element(case, element_of(model.physics))
    if describe_physics(case.physics) != describe_physics(model.physics):
        raise InputError(
            f"The model was trained on {model.physics}, and this case has {case.physics}. Score "
            "it on a case of its own physics."
        )
    require_for_scoring(config, case, operator.network)
    source = case, sampling["sample_seed"], sampling["test_path"]
    groups = splits_of(*source, ["test"], model._support.setting)["test"]
    batches, scores = EvaluationSet({"test": groups}), []
    labelled = Labeller(case.physics)  # only after the check, as a solve may take long
    for index in range(len(batches)):
        problem = batches[index].problem
        model._support.check_served(operator, problem)
        scores.append(all_errors(operator, labelled(problem)))
    return Result({name: values.numpy() for name, values in joined(scores).items()})


def _score_family(model: FamilySurrogate, config: Config) -> Result:
    family, sampling = config.make_case(), config.sampling()
    if sampling["test_path"]:
        raise InputError("A family's surrogate takes parameters, so it has no use for test_path.")
    members = model.members(family)
    require_for_scoring_modes(family)
    values = parameters_for_testing(members, sampling["sample_seed"])
    return Result(errors_by_sample(model._model, members, values))
