"""Hand-written YAML and JSON: keys that are given twice, and the limits."""

import pytest

from dcrm import InputError
from dcrm._files.conditions import read_conditions
from dcrm._files.phases import read_phases


def saved(tmp_path, text):
    (tmp_path / "in.yaml").write_text(text)
    return tmp_path / "in.yaml"


@pytest.mark.parametrize(
    ("read", "text"),
    [
        (read_conditions, "- {fixed: left, FIXED: right}"),
        (read_conditions, '[{"fixed": {"x": [0, 1], " X": [2, 3]}}]'),
        (read_conditions, "- {load: top, per_area: 1, per-area: 2}"),
        (read_phases, "materials: {2: 5}\nMaterials: {2: 6}"),
        (read_phases, "materials: {2: 5, 2.0: 6}"),
        (read_phases, "materials: {0: 5}\norientations: {0: [0, 0, 0, 1], -0e0: [1, 0, 0, 0]}"),
    ],
)
def test_one_key_in_two_spellings_is_refused(tmp_path, read, text):
    with pytest.raises(InputError, match="is given twice, first as"):
        read(saved(tmp_path, text))


DOUBLING = "a0: &a0 [1, 1, 1]\n" + "".join(
    f"a{k + 1}: &a{k + 1} {{p: *a{k}, q: *a{k}, r: *a{k}}}\n" for k in range(16)
)
DEEPENING = "a0: &a0 [1]\n" + "".join(f"a{k + 1}: &a{k + 1} [*a{k}]\n" for k in range(30))
FAULTS = {
    "limit of 2,000,000 values": DOUBLING,
    "Line 20 is nested past the limit": DEEPENING,
    "limit of 20 levels": "[" * 50 + "]" * 50,
    "limit of 5,000,000 values": "," * 5_000_001,
    "before that anchor": "materials: &m {1: *m}",
    "several documents": "materials: {1: 2}\n---\nmaterials: {1: 3}",
    "matrix of up to 6 x 6": "materials: {1: [[[2]]]}",
    "LABEL: ": "materials: {1: 2}\norientations: {1: 0001}",
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_file_past_a_limit_or_of_the_wrong_form_is_refused(tmp_path, message):
    with pytest.raises(InputError, match=message):
        read_phases(saved(tmp_path, FAULTS[message]))


def test_a_hundred_thousand_orientations_and_their_aliases_are_read(tmp_path):
    text = "materials: {0-99999: 3}\norientations:\n  0: &turn [0, 0.6, 0, 0.8]\n"
    text += "".join(f"  {label}: *turn\n" for label in range(1, 100_000))
    orientations = read_phases(saved(tmp_path, text))["orientations"]
    assert len(orientations) == 100_000
    assert orientations[99_999] == [0, 0.6, 0, 0.8]
