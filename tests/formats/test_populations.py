"""Lists of populations, where a value that is dropped would shift all the later ones."""

import pytest

from nmr_hbac.errors import InputError
from nmr_hbac.formats.populations import read_populations


@pytest.fixture
def read(tmp_path):
    def saved(text):
        (tmp_path / "start.csv").write_text(text, encoding="utf-8")
        return read_populations(tmp_path / "start.csv")

    return saved


@pytest.mark.parametrize("title", ["", "population\n", "Na sample at 298.15 K\n\n", "# 3 spins\n", "info\n"])
def test_titles_are_skipped(read, title):
    assert read(f"{title}0.5\n0.25,\n1/4 # last") == [0.5, 0.25, 0.25]


@pytest.mark.parametrize("value", ["n/a", "#DIV/0!", "#N/A", "about 0.4", "NaN", "inf"])
@pytest.mark.parametrize("form", ["population\n{}\n0.2\n", "0.2\n{}\n0.2\n"])
def test_a_spoiled_value_is_no_title_or_comment(read, form, value):
    with pytest.raises(InputError, match=r"start\.csv: line 2: .* is not a number"):
        read(form.format(value))


def test_an_empty_cell_is_not_passed_over(read):
    with pytest.raises(InputError, match="a cell between two numbers is empty"):
        read("0.5,,0.25,0.25")
