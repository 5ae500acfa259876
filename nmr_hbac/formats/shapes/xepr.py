"""Bruker Xepr (SpinJet) .shp files: numbered blocks of I,Q rows, or of I alone."""

import re

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nmr_hbac.errors import InputError
from nmr_hbac.formats.shapes._rows import Line, cells, check_count, check_rows, iq_waveform, number, table, uncommented
from nmr_hbac.formats.shapes._shape import Shape, Source, header_text, polar, within_full_scale

SAMPLE_RATE = 1.6e9

_FIRST_BLOCK = 10
_EDGE = re.compile(r"(begin|end)\s+shape\s*([0-9]{1,9})\b", re.IGNORECASE)
_REAL_WITH_COMMA = re.compile(r"[-+]?([01](,[0-9]+)?|[0-9],[0-9]+[eE][-+]?[0-9]+)")
_NO_PAIR = re.compile(r"^[^,]*$|,0[0-9]|^-0,|^[-+]?[2-9],|,[0-9]{2,}[eE]")


def recognizes(source: Source) -> bool:
    first = next((line for line in source.lines if line.text[0] not in "#;%"), None)
    return first is not None and _EDGE.match(first.text) is not None


def read(source: Source) -> Shape:
    blocks = _blocks(source)
    chosen = next(iter(blocks)) if source.block is None else source.block
    listed = ", ".join(map(str, list(blocks)[:20])) + ", ..." * (len(blocks) > 20)
    if chosen not in blocks:
        raise InputError(f"there is no block shape{chosen}. Choose from {listed}.")
    if source.block is None and len(blocks) > 1:
        source.doubts.append(f"of the blocks {listed}, only the first is read. Name a block to choose one.")
    return _shape(blocks, chosen)


def read_all(source: Source) -> dict[int, Shape]:
    blocks = _blocks(source)
    return {block: _shape(blocks, block) for block in blocks}


def _shape(blocks: dict[int, list[Line]], block: int) -> Shape:
    return Shape("xepr", *polar(iq_waveform(blocks[block], *_i_and_q(blocks[block]))), blocks=tuple(blocks))


def _i_and_q(rows: list[Line]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """A real shape may have the column I alone."""
    if _has_one_column(rows):
        check_rows(rows)
        return np.array([number(row, row.text.rstrip(",; \t")) for row in rows]), np.zeros(len(rows))
    i, q = table(rows, ("I", "Q"))
    return i, q


def _has_one_column(rows: list[Line]) -> bool:
    """The row 0,1 is I and Q. Commas are decimal only if no row has two numbers for certain, and one cannot have."""
    if all(len(cells(row)) == 1 for row in rows):
        return True
    return all(_REAL_WITH_COMMA.fullmatch(row.text) for row in rows) and any(_NO_PAIR.search(row.text) for row in rows)


def _blocks(source: Source) -> dict[int, list[Line]]:
    lines = uncommented([line for line in source.lines if line.text[0] not in ";%"], "#")
    blocks: dict[int, list[Line]] = {}
    inside: int | None = None
    for line in lines:
        edge = _EDGE.match(line.text)
        if inside is None:
            if not edge or edge[1].lower() != "begin":
                raise line.unexpected("stands outside any block. Put rows between begin shapeN and end shapeN.")
            if (inside := int(edge[2])) in blocks:
                raise line.error(f"this is a second shape{inside}. Give each block its own number.")
            blocks[inside] = []
        elif not edge:
            blocks[inside].append(line)
        elif edge[1].lower() == "end" and int(edge[2]) == inside:
            check_count(line, len(blocks[inside]))
            inside = None
        else:
            raise line.unexpected(f"comes inside shape{inside}. Close that block with end shape{inside}.")
    if inside is not None:
        raise lines[-1].error(f"the file ends here with no end shape{inside}, so it is cut short. Copy it again.")
    return blocks


def write(waveform: ArrayLike, *, title: str, block: int = _FIRST_BLOCK) -> str:
    """The text of one block, from samples at SAMPLE_RATE. The texts of several blocks, joined, are one file."""
    if block < _FIRST_BLOCK:
        raise InputError(f"the block number is {block}, but Xepr's start at {_FIRST_BLOCK}. Choose a higher one.")
    name = header_text(title).replace('"', "'")
    rows = (f"{sample.real:.6e},{sample.imag:.6e}" for sample in within_full_scale(waveform))
    return "\n".join([f'begin shape{block} "{name}"', *rows, f"end shape{block}", ""])
