"""Data for the graph experiment, with every column standardised."""

import csv
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from sklearn import datasets

_QUICK_NODES = 200
_COVERTYPE_SIZE = (581_012, 9)
_TOTALS = ("total_rooms", "total_bedrooms", "population")
_AVERAGED = ("MedInc", "HouseAge", "AveRooms", "AveBedrms", "Population", "AveOccup")


@dataclass
class Dataset:
    name: str
    features: np.ndarray
    responses: np.ndarray
    places: np.ndarray  # where the graph is built
    neighbours: int


def load(name: str, path: Path | None, quick: bool) -> Dataset:
    """`quick` takes a small sample, and never downloads."""
    if path is not None and path.is_dir():
        path = next(iter(sorted(path.glob("*.csv"))), path)
    if path is None and quick:
        name = "synthetic"
    if name == "covertype":
        try:
            return _covertype(path, quick)
        except OSError as error:
            if path is not None:
                raise
            print(f"CoverType cannot be had ({error}); using synthetic data", file=sys.stderr)
    return _california(path, quick) if name == "california" else _synthetic(quick)


def _california(path: Path | None, quick: bool) -> Dataset:
    if path is None:
        try:
            table, values = datasets.fetch_california_housing(return_X_y=True, n_retries=1)
        except OSError as error:
            raise OSError(
                f"cannot download California Housing ({error}); pass --data FILE"
            ) from None
        return _standardised("california", table[:, :6], values, table[:, [7, 6]], 6, quick)
    with path.open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))

    def column(name: str) -> np.ndarray:
        try:
            return np.array([float(row[name] or "nan") for row in rows])
        except (KeyError, ValueError):
            raise ValueError(f"{path} has no numeric column {name}") from None

    if rows and "MedInc" in rows[0]:  # scikit-learn's own layout
        features, values = [column(name) for name in _AVERAGED], column("MedHouseVal")
        places = [column("Longitude"), column("Latitude")]
    else:
        rooms, bedrooms, occupants = (column(name) / column("households") for name in _TOTALS)
        features = [column("median_income"), column("housing_median_age"), rooms, bedrooms]
        features += [column("population"), occupants]
        values, places = (
            column("median_house_value") / 1e5,
            [column("longitude"), column("latitude")],
        )
    if not rows:
        raise ValueError(f"{path} has no rows")
    table = np.stack(features, 1)
    table = np.where(np.isnan(table), np.nanmedian(table, 0), table)
    return _standardised("california", table, values, np.stack(places, 1), 6, quick)


def _covertype(path: Path | None, quick: bool) -> Dataset:
    if path is None:
        table = datasets.fetch_covtype(n_retries=1).data
    else:
        table = np.genfromtxt(path, delimiter=",", usecols=range(10), ndmin=2)
        table = table[~np.isnan(table).any(1)]  # a header row
    # The paper does not name its terrain descriptors. These are aspect, slope and the way to water.
    return _standardised("covertype", table[:, 1:10], table[:, 0], table[:, 1:5], 4, quick)


def _synthetic(quick: bool) -> Dataset:
    """Coefficients that are constant within regions, at CoverType's size."""
    random = np.random.default_rng(0)
    count, width = (_QUICK_NODES, 3) if quick else _COVERTYPE_SIZE
    places, features = (
        random.normal(size=(count, 2 if quick else 4)),
        random.normal(size=(count, width)),
    )
    region = 2 * (places[:, 0] > 0) + (places[:, 1] > 0)
    values = (features * random.normal(size=(4, width))[region]).sum(1) + random.normal(size=count)
    return _standardised("synthetic", features, values, places, 4, quick)


def _standardised(name, features, responses, places, neighbours, quick) -> Dataset:
    kept = slice(None, None, max(len(responses) // _QUICK_NODES, 1) if quick else 1)
    columns = [np.array(part[kept], dtype=float) for part in (features, responses, places)]
    return Dataset(name, *((part - part.mean(0)) / part.std(0) for part in columns), neighbours)
