"""The examples in docs/api.md run, and do what the page says."""

import contextlib
import re

import numpy as np
import pytest

from command_line import DOCS


@pytest.fixture(scope="module")
def examples(tmp_path_factory):
    page, names = (DOCS / "api.md").read_text(encoding="utf-8"), {}
    with contextlib.chdir(tmp_path_factory.mktemp("examples")):
        for block in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
            exec(block, names)
    return names


def test_the_scikit_learn_example_removes_one_source(examples):
    assert np.linalg.matrix_rank(examples["x"] - examples["without_first"], tol=1e-3) == 1
