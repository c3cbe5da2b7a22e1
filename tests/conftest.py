import os
from pathlib import Path

import pytest

DATA = Path(os.environ.get("XRQA_DATA", Path(__file__).parents[2] / "shared" / "data"))


@pytest.fixture(scope="session")
def data():
    if not DATA.is_dir():
        pytest.skip("needs the real data sets: set XRQA_DATA to their folder")
    return DATA
