"""SPSS and SAS through pyreadstat, R data through rdata, and IPUMS extracts by their codebooks."""

import warnings
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from ...model.spelling import identity
from ...support import inputs, memory
from ...support.errors import InputError, import_extra
from . import opening, sizes
from .header import LETTERED, DataSet
from .opening import File

_ROWS = 2**16
_R_TEXTS = (b"\0\4\0\x09", b"\0\0\x80\x09", b"\0\0\0\x09\xff")  # ASCII, UTF-8 and NA start so
_READERS = {opening.SPSS: "read_sav", opening.SAS: "read_sas7bdat", opening.XPORT: "read_xport"}


def spss_or_sas(file: File) -> DataSet:
    reader = getattr(import_extra("pyreadstat", "surveys"), _READERS[file.kind])

    def read(**options: Any) -> Any:
        file.stream.seek(0)
        options |= {} if file.kind == opening.XPORT else {"user_missing": True}
        return reader(file.stream, encoding=file.encoding, **options)

    about = read(metadataonly=True)[1]
    names, rows = about.column_names, max(about.number_rows or 0, 0)
    # pyreadstat makes room for the declared rows before it reads any. SPSS's zlib packs 1,000-fold.
    if rows > 1000 * file.size:
        raise ValueError(f"it is too short for the {rows:,} rows that it declares")
    rows = rows or file.size // max(sum(about.variable_storage_width.values()), 1)

    def chunks(places: list[int]) -> Iterator[list[pd.Series]]:
        sizes.require_records(file.path, rows, 16 * len(places))
        frame = read(usecols=[names[k] for k in places])[0]  # a later chunk would start afresh
        for name, own in frame.items():
            if own.dtype == object and about.readstat_variable_types[name] != "string":
                frame[name] = own.map(lambda v: f".{v}" if isinstance(v, str) else v)  # .A to .Z
        yield [frame[names[k]] for k in places]

    def facts(place: int) -> dict[str, Any]:
        name = names[place]
        spans = [(span["lo"], span["hi"]) for span in about.missing_ranges.get(name, ())]
        is_number = about.readstat_variable_types[name] != "string"
        labels = about.variable_value_labels.get(name, {})
        return {"labels": labels, "unanswered": spans + [LETTERED] * is_number}

    return DataSet(names, chunks, facts, rows)


def r_data(file: File) -> DataSet:
    """The one data frame of an .rds or .RData file, or the one that `sheet` names."""
    rdata, described = import_extra("rdata", "surveys"), {}

    def labelled(values: Any, attributes: Any) -> Any:
        """A column as the package haven leaves it."""
        described[id(values)] = attributes
        return values

    def frame(columns: Any, attributes: Any) -> DataSet:
        facts = [_haven_facts(own, described.get(id(own), {})) for own in columns.values()]
        columns = {name: _tagged(own) for name, own in columns.items()}
        table = rdata.conversion.dataframe_constructor(columns, attributes)
        data = DataSet.of(table, table.index.dtype.kind == "O")  # with any row names
        facts = [{}] * (len(data.header) - len(facts)) + facts
        return data._replace(facts=facts.__getitem__)

    def counted(expand: Any) -> Any:
        """R stores 1:n as three numbers."""

        def sequence(state: Any) -> Any:
            sizes.require_records(file.path, int(state.value[0]), 48)  # through Python's integers
            return expand(state)

        return sequence

    what, cure = f"the R data in {file.path}", f"save the data frame as Parquet, or {sizes.LESS}"
    memory.require(3 * file.size, what, cure)
    stored = file.stream.read(file.size)
    memory.require(2 * file.size + 300 * sum(map(stored.count, _R_TEXTS)), what, cure)
    compact = {
        name: counted(expand) if name.startswith(b"compact_") else expand
        for name, expand in rdata.parser.DEFAULT_ALTREP_MAP.items()
    }
    makers = {**rdata.conversion.DEFAULT_CLASS_MAP, "data.frame": frame, "haven_labelled": labelled}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Missing constructor|Unknown")  # such as a tibble's
        parsed = rdata.parser.parse_data(stored, altrep_constructor_dict=compact)
        del stored
        content = rdata.conversion.convert(parsed, makers, default_encoding=file.encoding)
    named = content if isinstance(content, dict) else {None: content}
    frames = {name: own for name, own in named.items() if isinstance(own, DataSet)}
    if len(found := [own for name, own in frames.items() if file.sheet in (None, name)]) != 1:
        cure = "pass one of them as sheet=" if frames else "save one, as from as.data.frame()"
        listed = inputs.listed(list(map(str, frames))) or "none"
        raise InputError(f"{file.path} has these data frames: {listed}; {cure}")
    return found[0]


def _haven_facts(values: Any, attributes: Any) -> dict[str, Any]:
    labels, is_number = {}, getattr(values, "dtype", None) == "float64"
    if (given := attributes.get("labels")) is not None:
        (texts,) = given.coords.values()
        labels = dict(zip(_tagged(given.values).tolist(), texts.values.tolist(), strict=True))
    spans = [(code, code) for code in attributes.get("na_values", ())]
    spans += [tuple(attributes["na_range"])] if "na_range" in attributes else []
    return {"labels": labels, "unanswered": spans + [LETTERED] * is_number}


def _tagged(values: Any) -> Any:
    """haven keeps the letter of Stata's or SAS's missing value in the fifth byte of an NA."""
    if getattr(values, "dtype", None) != "float64":
        return values
    letters = np.isnan(values) * (np.asarray(values).view(np.int64) >> 32 & 0xFF)
    if not letters.any():
        return values
    return pd.Series([f".{chr(k)}" if k else v for v, k in zip(values, letters, strict=True)]).array


def ipums(file: File) -> DataSet:
    """A rectangular extract of fixed width, whose codebook is in the DDI format."""
    codebook = ElementTree.parse(file.codebook)
    if codebook.find(".//{*}fileStrc[@type='hierarchical']") is not None:
        raise InputError(f"{file.path} is hierarchical; ask IPUMS for a rectangular extract")
    variables: list[Any] = codebook.findall("{*}dataDscr/{*}var")
    is_text = [own.find("{*}varFormat[@type='character']") is not None for own in variables]
    decimals = [int(own.get("dcml", 0)) for own in variables]  # the point is implied
    if max(decimals, default=0) > 308:
        raise ValueError(f"its codebook declares {max(decimals):,} decimals")
    units = [10**count for count in decimals]

    def chunks(places: list[int]) -> Iterator[list[pd.Series]]:
        spans = [variables[k].find("{*}location").attrib for k in places]
        for frame in pd.read_fwf(
            file.stream,
            colspecs=[(int(span["StartPos"]) - 1, int(span["EndPos"])) for span in spans],
            names=places,
            dtype={k: object for k in places if is_text[k]},
            keep_default_na=False,
            na_values=[""],
            encoding=file.encoding or "latin-1",
            chunksize=_ROWS,
        ):
            yield [frame[k] / units[k] if units[k] > 1 else frame[k] for k in places]

    def facts(place: int) -> dict[str, Any]:
        levels = variables[place].findall("{*}catgry")
        pairs = ((own.findtext("{*}catValu"), own.findtext("{*}labl")) for own in levels)
        return {"labels": {c if is_text[place] else identity(c): label for c, label in pairs}}

    return DataSet([own.get("name") for own in variables], chunks, facts)
