"""The flags and outputs that the experiments share."""

import argparse
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import tumatch_jax as tm

DATA_SOURCE = (
    "the folder holding census1970/ with muxy70nN.txt, nx70n.txt, my70n.txt and phibases24.txt, "
    "which are public in the GitHub repository bsalanie/CupidRestudCode"
)
MARKETS_SOURCE = (
    "the folder holding marriage_markets/households.csv, a long table of Choo and Siow's counts, "
    "which are public in the GitHub repository TraME-Project/TraME-Datasets"
)


def parser(description: str | None) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--quick", action="store_true", help="a small run, to check that it works")
    result.add_argument("--output", type=Path, default=Path("output"), help="folder for results")
    return result


def write(folder: Path, name: str, table: pd.DataFrame, figure: Any = None) -> None:
    """Print the table, and save it and the figure."""
    folder.mkdir(parents=True, exist_ok=True)
    table.to_csv(folder / f"{name}.csv")
    print(f"\n{name}\n{table.to_string(float_format=lambda value: f'{value:.4g}')}", flush=True)
    if figure is not None:
        figure.savefig(folder / f"{name}.png", dpi=110)
        plt.close(figure)


def data_file(folder: Path, name: str, source: str) -> Path:
    if not (folder / name).exists():
        raise SystemExit(f"{folder / name} is missing; give {source}")
    return folder / name


def load_census(folder: Path) -> tuple[tm.Matching, np.ndarray]:
    """The 1970 matching by age, from 16 to 40, and its (25, 25, 30) basis."""
    couples, n, m, basis = (
        np.loadtxt(data_file(folder, f"census1970/{name}.txt", DATA_SOURCE))
        for name in ("muxy70nN", "nx70n", "my70n", "phibases24")
    )
    ages = pd.Index(range(16, 41), name="age")
    return tm.Matching.from_margins(pd.DataFrame(couples, ages, ages), n, m), basis.reshape(
        25, 25, 30
    )


def surplus_error(surplus: np.ndarray, truth: np.ndarray, data: tm.Matching) -> float:
    """The root mean square difference, weighted by couples."""
    return float(np.sqrt(np.average((surplus - truth) ** 2, weights=data.couples)))
