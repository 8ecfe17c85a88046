"""Train each model, with each method and in each precision, both captured and eagerly."""

import itertools
import traceback
from collections.abc import Sequence

import dcrm
from scripts.gpu.running import run
from scripts.measuring import print_row

MODELS = {
    "unet": "case=case3",
    "unet, SOAP": "case=case3 optimizer=soap case.resample=true",
    "unet_paper": "case=case3 model=unet_paper model.width=2 case.resolution=64",
    "fno": "case=case3 model=fno model.modes=4",
    "multigrid": "case=darcy",
    "blocks": "case=porous case.resolution=9 model.cycles=2",
    "solids": "case=porous_solid case.resolution=9 model.cycles=2",
}
METHODS = ("dcrm", "cpinn", "data", "hybrid")
PRECISIONS = ("trainer.precision=bf16-mixed", "trainer.precision=16-mixed", "tf32=true")
PRECISIONS += ("trainer.precision=64-true",)
#: Every method in float32, and the energy in every other precision.
VARIANTS = (*(f"method={method}" for method in METHODS), *PRECISIONS)
# What the manual says is refused.
_REFUSED = {("fno", "trainer.precision=16-mixed"), ("fno", "trainer.precision=64-true")}
# Training magnifies rounding, so the weights and errors of two right runs may differ by this share.
_TOLERANCE = 0.05


def check(model: str, variant: str, common: Sequence[str]) -> bool:
    """Print one row, and return whether the run was captured and ended as an eager one does."""
    overrides = ["experiment=smoke", "trainer.max_steps=50", "trainer.val_check_interval=25"]
    overrides += ["logger=none", *MODELS[model].split(), variant, *common]
    try:
        captured = run(overrides)
    except dcrm.InputError as error:
        is_right = (model, variant) in _REFUSED
        print_row(model, variant, f"refused: {error}", "", "", "ok" if is_right else "WRONG")
        return is_right
    if not captured.was_captured:
        is_right = variant.endswith("=16-mixed")
        step = f"eager, as {captured.eager_because}"
        print_row(model, variant, step, "", "", "ok" if is_right else "WRONG")
        return is_right
    eager = run([*overrides, "capture=false"])
    weights = float((captured.weights - eager.weights).norm() / eager.weights.norm())
    errors = abs(captured.metrics["test/rel_l2"] / eager.metrics["test/rel_l2"] - 1)
    is_right = max(errors, weights) < _TOLERANCE
    verdict = "ok" if is_right else "WRONG"
    print_row(model, variant, "captured", f"{weights:.0e}", f"{errors:.0e}", verdict)
    return is_right


def check_all(common: Sequence[str]) -> bool:
    """Print the table, and return whether every row is right. `common` overrides go to each run."""
    gaps = "weights, against eager", "test error, against eager"
    print_row("model", "variant", "step", *gaps, "verdict", header=True)
    all_right = True
    for model, variant in itertools.product(MODELS, VARIANTS):
        try:
            all_right &= check(model, variant, common)
        except Exception:  # one broken row must not hide the others
            traceback.print_exc()
            print_row(model, variant, "crashed", "", "", "WRONG")
            all_right = False
    return all_right
