"""Read large synthetic files, and compare the time with pandas reading the same columns.

Every reading runs in a fresh process, after its imports. Peak memory includes those imports.
"""

import gzip
import multiprocessing
import shutil
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import tumatch_jax as tm
from tumatch_jax.reading.persons import read_persons

from .timing import peak_gb, timed

PERSON = {"attributes": ["educ", "age"], "side": "sex", "sides": (1, 2)}
LAYOUTS: dict[str, tuple[list[str], dict[str, Any]]] = {
    "households": (["educ_x", "age_x", "educ_y", "age_y"], {"x": ["educ", "age"]}),
    "spouse columns": (["sex", "educ", "age", "educ_sp", "age_sp"], PERSON | {"spouse": "_sp"}),
    "links": (
        ["sex", "educ", "age", "serial", "pernum", "sploc"],
        PERSON | {"links": ("serial", "pernum", "sploc")},
    ),
}
FORMATS = ("csv", "csv.gz", "dta", "parquet")


def synthetic(rows: int, rng: np.random.Generator) -> pd.DataFrame:
    """25 columns that serve all three layouts: pairs of rows are a couple or two singles."""
    married = np.repeat(rng.random(rows // 2) < 0.6, 2)
    sex, educ, age = (
        np.tile([1, 2], rows // 2),
        rng.integers(1, 6, rows),
        rng.integers(16, 76, rows),
    )
    other = np.arange(rows) ^ 1
    frame = {"serial": np.arange(rows) // 2 + 1, "pernum": sex, "sploc": married * (3 - sex)}
    frame |= {"sex": sex, "weight": rng.lognormal(4, 0.5, rows).round(2)}
    for name, own in (("educ", educ), ("age", age)):
        frame |= {name: own, f"{name}_sp": np.where(married, own[other], np.nan)}
        frame[f"{name}_x"] = np.where(married | (sex == 1), own, np.nan)
        frame[f"{name}_y"] = np.where(married | (sex == 2), own[other], np.nan)
    frame |= {f"other{k}": rng.integers(0, 10**7, rows) for k in range(25 - len(frame))}
    return pd.DataFrame(frame)


def write(folder: Path, rows: int, formats: list[str]) -> None:
    """One block of people is repeated under new household numbers, to keep the writing short."""
    import pyarrow.csv
    import pyarrow.parquet

    block = synthetic(min(rows, 10**6), np.random.default_rng(0))
    blocks = (
        block.assign(serial=block["serial"] + start // 2)[: rows - start]
        for start in range(0, rows, len(block))
    )
    schema, kept = pyarrow.Table.from_pandas(block).schema, []
    with (
        pyarrow.csv.CSVWriter(folder / "people.csv", schema) as text,
        pyarrow.parquet.ParquetWriter(folder / "people.parquet", schema) as parquet,
    ):
        for part in blocks:
            text.write(table := pyarrow.Table.from_pandas(part))
            parquet.write(table)
            if "dta" in formats:
                kept.append(
                    part.astype(
                        {name: "f4" if part[name].dtype == float else "i4" for name in part}
                    )
                )
    if "dta" in formats:
        frame = pd.concat(kept, ignore_index=True)
        kept.clear()
        frame.to_stata(folder / "people.dta", write_index=False, version=118)
    if "csv.gz" in formats:
        with (
            open(folder / "people.csv", "rb") as plain,
            gzip.open(folder / "people.csv.gz", "wb", 1) as zipped,
        ):
            shutil.copyfileobj(plain, zipped)


def read(path: Path, layout: str, with_pandas: bool) -> tuple[float, float]:
    """Seconds and peak GB."""
    import pyarrow.dataset
    import pyarrow.parquet  # noqa: F401

    columns, arguments = LAYOUTS[layout]
    reader = tm.read_households if layout == "households" else read_persons
    if not with_pandas:
        seconds, _ = timed(reader, path, survey_weight="weight", **arguments)
    elif ".csv" in path.suffixes:
        seconds, _ = timed(pd.read_csv, path, usecols=[*columns, "weight"])
    else:
        peer = pd.read_stata if path.suffix == ".dta" else pd.read_parquet
        seconds, _ = timed(peer, path, columns=[*columns, "weight"])
    return seconds, peak_gb()


def main() -> None:
    from . import common  # it loads matplotlib, which the workers must not carry

    parser = common.parser(__doc__)
    parser.add_argument("--rows", type=int, default=2_000_000)
    parser.add_argument("--formats", nargs="+", choices=FORMATS, default=FORMATS)
    parser.add_argument("--layouts", nargs="+", choices=LAYOUTS, default=list(LAYOUTS))
    parser.add_argument("--no-pandas", action="store_true", help="measure only our own reading")
    options = parser.parse_args()
    rows = 20_000 if options.quick else options.rows // 2 * 2
    cases = [(ending, layout) for ending in options.formats for layout in options.layouts]
    context, results = multiprocessing.get_context("spawn"), {}
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool,
    ):
        pool.submit(write, Path(folder), rows, options.formats).result()
        for ending, layout in cases[:: 5 if options.quick else 1]:
            path, theirs = Path(folder) / f"people.{ending}", (np.nan, np.nan)
            if not options.no_pandas:
                theirs = pool.submit(read, path, layout, True).result()
            ours = pool.submit(read, path, layout, False).result()
            size = path.stat().st_size / 1e6
            results[ending, layout] = rows, size, *ours, *theirs, ours[0] / theirs[0]
    names = ["rows", "file_mb", "seconds", "peak_gb", "pandas_seconds", "pandas_peak_gb", "ratio"]
    table = pd.DataFrame(results, names).T.rename_axis(["format", "layout"])
    figure = common.plt.figure(layout="constrained")
    table["ratio"].unstack().plot.bar(ax=figure.gca(), rot=0, ylabel="time relative to pandas")
    common.write(options.output, "reading_speed", table, figure)


if __name__ == "__main__":
    main()
