"""Bytes to text."""

import codecs

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nmr_hbac.errors import InputError
from nmr_hbac.formats.text import read_text

ENCODINGS = ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-32"]
FORMS = [
    "{0}",
    'T2 = "27 {0}s"',
    "# 25 {0}C\n0.5 0.3 0.1 0.1\n",
    "1,2\n# {0}\n",
    "round,C1\n" + "1,3.6{0}0.1\n" * 200,
    "1 2\n" * 5000 + "# {0}",
    "# coding: cp1252\n# {0}\n",
]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "saved"

    def saved(data):
        path.write_bytes(data)
        return read_text(path)

    return saved


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_one_sign_among_numbers_is_read_as_it_was_written(read, encoding):
    for text in (form.format(sign) for form in FORMS for sign in "µ°±Å"):
        assert read(text.encode(encoding)) == text


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_utf_16_needs_no_byte_order_mark(read, encoding):
    for text in (form.format(sign) for form in FORMS[1:] for sign in "µ°±Å"):
        assert read(text.encode(encoding)) == text


@given(st.text('0123456789.,;#"=- \nµ°±Å−α“C', max_size=40))
def test_unicode_files_come_back_whole(read, text):
    assert read(text.encode("utf-8")) == text
    assert read(text.encode("utf-16")) == text
    assert read(codecs.BOM_UTF16_BE + text.encode("utf-16-be")) == text


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_a_sign_at_the_end_of_a_large_file(read, encoding):
    text = "100.0000, 359.1225\n" * 600_000 + "$$ 5 µs"
    assert read(text.encode(encoding))[-4:] == "5 µs"


def test_line_endings_become_plain(read):
    assert read(b"a\r\nb\rc\n\x1a") == "a\nb\nc\n"


@pytest.mark.parametrize("data", [b"PK\x03\x04\0\0", b"\x81\x8d"])
def test_other_bytes_are_refused_with_the_remedy(read, data):
    with pytest.raises(InputError, match=r"saved: this is not a text file.*in UTF-8"):
        read(data)
