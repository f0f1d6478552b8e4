from contextlib import closing

import pytest

from tests.faults.live import Lab
from tests.support import reserved_port


@pytest.fixture
def lab(tmp_path):
    with closing(Lab(tmp_path)) as lab:
        yield lab


@pytest.fixture
def plant_address():
    with reserved_port() as port:
        yield f"127.0.0.1:{port}"
