"""The fast reader: Arrow divides a file into the cells that `csv` would find, or declines."""

import codecs
import csv
import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from elmix.core.heartbeat import heartbeat
from elmix.tables.read.cells import Texts


def read_columns(data: bytes, delimiter: str, line: int, width: int) -> list[Texts]:
    """Trimmed cells of UTF-8 `data` from `line` on, or none unless each line is one whole row."""
    above = re.match(rb"(?:[^\r\n]*+(?:\r\n?+|\n)){%d}" % (line - 1), data)
    if not above or delimiter == " " or not delimiter.isascii():
        return []
    if data.startswith(codecs.BOM_UTF8, above.end()):  # which Arrow would drop
        return []
    body = pa.py_buffer(data)[above.end() :]
    if b'"' in data and not _has_plain_quotes(body, delimiter):
        return []
    names = list(map(str, range(width)))
    block_size = max(1 << 20, width << 14)  # so that a wide table is not cut into small pieces
    chunks: list[list[pa.Array]] = [[] for _ in names]
    try:
        # Unlike read_csv, this leaves the handlers of signals alone and lets the heart beat.
        for batch in arrow_csv.open_csv(
            pa.BufferReader(body),
            arrow_csv.ReadOptions(use_threads=False, block_size=block_size, column_names=names),
            arrow_csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        ):
            heartbeat.beat()
            for own, cells in zip(chunks, batch.columns, strict=True):
                if pc.binary_length(cells).to_numpy().max(initial=0) > csv.field_size_limit():
                    return []
                # As signed bytes, those beyond ASCII are below a space too.
                may_have_space = np.frombuffer(cells.buffers()[2], np.int8).min(initial=127) <= 32
                own.append(pc.utf8_trim_whitespace(cells) if may_have_space else cells)
    except pa.ArrowInvalid:  # a line of another width
        return []
    return [Texts(pa.chunked_array(own, pa.string())) for own in chunks]


def _has_plain_quotes(body: pa.Buffer, delimiter: str) -> bool:
    """Whether quotes come only around cells, and close in the line in which they open."""
    mark = rf"\x{ord(delimiter):02x}"
    cell = rf'(?:"(?:[^"\r\n]|"")*" *|[^"\r\n{mark}]*)'
    offsets = pa.py_buffer(np.array([0, len(body)], np.int64))
    whole = pa.Array.from_buffers(pa.large_binary(), 1, [None, offsets, body])
    return bool(pc.match_substring_regex(whole, rf"^{cell}(?:[\r\n{mark}]{cell})*$")[0].as_py())
