"""The C parser gives exactly what Python does, or else nothing."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from suresep import read
from suresep.files._table import plain
from suresep.files._table.lines import split


@pytest.mark.parametrize("form", ["%.3f", "%.10g", "%.17g", "%.18e", "%+.15E"])
def test_every_bit_is_right(form):
    random = np.random.default_rng(0)
    values = random.normal(size=20_000) * 10.0 ** random.integers(-7, 11, 20_000)
    cells = [form % value for value in [*values, -0.0, 0.0, 1e-7]]
    block = plain.parse_in_c("\n".join(cells), ",", ".", range(1, 1), 1)
    assert block.tobytes() == np.array(list(map(float, cells))).tobytes()


@pytest.mark.parametrize(
    "cell", ["9007199254740993", "18446744073709551616", "1e400", "1e-400", "1e", "1.e1", "1\0"]
)
def test_what_is_not_certain_is_left_to_python(cell):
    assert plain.parse_in_c(cell, ",", ".", range(1, 1), 1) is None


CELLS = st.sampled_from(["1", "-2.5", " 3e1 ", "\t+04", "", "", "5 6", "7x", "-", "8.", "\n9"])


@settings(max_examples=300)
@given(st.lists(st.lists(CELLS, min_size=2, max_size=5), max_size=2), st.sampled_from(",\t "))
def test_any_lines_agree_with_the_slow_way(rows, separator):
    text = "\n".join(separator.join(row) for row in rows)
    block = plain.parse_in_c(text, separator, ".", range(2, 3), 4)
    if block is not None:
        lines = [split(line, separator) for line in text.split("\n")]
        assert all(len(row) >= 2 and any(row) and not any(row[3:]) for row in lines)
        expected = [[float(cell or "nan") for cell in [*row, "", ""][:4]] for row in lines]
        np.testing.assert_array_equal(block, expected)


def test_tables_are_read_without_the_c_module(tmp_path, monkeypatch):
    monkeypatch.setattr(plain, "_kernels", None)
    (tmp_path / "a.csv").write_text("a;b;c\n" + "1,5;;-2\n0,25;;7\n" * 2000)
    np.testing.assert_array_equal(read(tmp_path / "a.csv").data[-1], [0.25, np.nan, 7])
