"""Other people's data and other programs' results, which are kept outside the repository."""

import json
import os
from pathlib import Path

import pandas as pd
import pytest


@pytest.fixture(scope="session")
def reference_dir():
    default = Path(__file__).parents[3] / "shared"
    folder = Path(os.environ.get("OCCUSK_REFERENCE_DIR", default))
    if not (folder / "reference.json").exists():
        pytest.skip("No reference data: set OCCUSK_REFERENCE_DIR to the folder that holds it.")
    return folder


@pytest.fixture(scope="session")
def reference(reference_dir):
    return json.loads((reference_dir / "reference.json").read_text(encoding="utf-8"))


@pytest.fixture(scope="session")
def load_case(reference_dir):
    """Return a function from a reference case to its X and y."""

    def load(case):
        table = pd.read_csv(reference_dir / "data" / case["data"])
        y = table.filter(regex=rf"^{case.get('detections', 'y')}\d+$")
        return table.drop(columns=y.columns), y.to_numpy(float)

    return load
