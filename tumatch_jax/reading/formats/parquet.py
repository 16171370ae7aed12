"""Parquet files and partitioned folders, through pyarrow."""

import os
from collections.abc import Iterator
from typing import Any

import pandas as pd

from ...support import memory
from ...support.errors import import_extra
from . import sizes
from .header import DataSet
from .opening import File, decoded_cells

_ROWS = 2**18


def data_set(file: File) -> DataSet:
    arrow, parquet = (import_extra(name, "parquet") for name in ("pyarrow", "pyarrow.parquet"))
    if os.path.isdir(folder := os.path.expanduser(file.path)):
        datasets = import_extra("pyarrow.dataset", "parquet")
        whole = datasets.dataset(folder, partitioning="hive")
        schema, fragments = whole.schema, list(whole.get_fragments())
        pieces = [(f.path, datasets.get_partition_keys(f.partition_expression)) for f in fragments]
        footers = [fragment.metadata for fragment in fragments]
    else:
        schema, pieces = parquet.read_schema(file.stream), [(file.stream, {})]
        footers = [parquet.read_metadata(file.stream)]
    texts = [part.name for part in schema if part.type in (arrow.string(), arrow.large_string())]
    described = (schema.pandas_metadata or {}).get("columns", ())
    ranked = {
        own.get("field_name", own["name"])
        for own in described
        if (own.get("metadata") or {}).get("ordered")
    }
    # Only a dictionary of texts holds an order. Without one, pyarrow ranks by appearance.
    lost = {part.name for part in schema if not arrow.types.is_dictionary(part.type)} & ranked

    def cells(values: Any) -> pd.Series:
        if arrow.types.is_binary(values.type) or arrow.types.is_large_binary(values.type):
            return decoded_cells(values.to_pandas(), file.encoding, is_utf8=True)
        plain = values.to_pandas()
        if values.null_count and values.type in ("int64", "uint64") and plain.abs().max() >= 2**53:
            return values.to_pandas(types_mapper=pd.ArrowDtype)  # floats would lose digits
        return plain

    def chunks(places: list[int]) -> Iterator[list[pd.Series]]:
        names = [schema.names[place] for place in places]
        largest = max(_group_bytes(footers, names), default=0)
        memory.require(largest, f"a group of rows in {file.path}", sizes.LESS)
        for source, keys in pieces:
            stored = [name for name in names if name not in keys]
            coded = [name for name in stored if name in texts]
            part = parquet.ParquetFile(source, read_dictionary=coded)
            group = part.metadata.row_group(0).to_dict()["columns"] if part.num_row_groups else ()
            lost.update(own["path_in_schema"] for own in group if not own["has_dictionary_page"])
            for batch in part.iter_batches(_ROWS, columns=stored):
                rows = range(batch.num_rows)
                yield [pd.Series(keys[n], rows) if n in keys else cells(batch[n]) for n in names]

    def facts(place: int) -> dict[str, Any]:
        name = schema.names[place]
        note = f"{name} was saved as ranked, but the file does not hold the order; order= gives it."
        return {"order": (), "note": note} if name in ranked & lost else {}

    return DataSet(schema.names, chunks, facts, sum(map(_rows, footers)))


def frame(file: File) -> pd.DataFrame:
    """All of it. pandas restores the labels along both edges."""
    data, place = data_set(file), os.path.expanduser(file.path)
    sizes.require_grid(file.path, data.rows, data.rows * len(data.header))
    return pd.read_parquet(place if os.path.isdir(place) else file.stream)


def _rows(footer: Any) -> int:
    """The groups' own counts are the ones that pyarrow follows."""
    return sum(footer.row_group(k).num_rows for k in range(footer.num_row_groups))


def _group_bytes(footers: list[Any], names: list[str]) -> Iterator[int]:
    """The least that those columns unpack to, for each group of rows."""
    for footer in footers:
        places = [k for k in range(footer.num_columns) if footer.schema.column(k).path in names]
        for group in map(footer.row_group, range(footer.num_row_groups)):
            size = sum(group.column(k).total_uncompressed_size for k in places)
            yield size * min(_ROWS, group.num_rows) // max(group.num_rows, 1)  # a chunk's share
