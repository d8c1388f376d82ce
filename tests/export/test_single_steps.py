"""PyTorch = ONNX = C, on both sides of every threshold. double_constants.py shows that it is so."""

import pytest

from double_constants import FAMILIES
from single_steps import mismatches


@pytest.mark.parametrize("family", FAMILIES)
def test_every_implementation_makes_the_same_update(family):
    wrong = {update.label: mismatches(update) for update in FAMILIES[family]()}
    assert wrong
    assert not {label: errors for label, errors in wrong.items() if errors}
