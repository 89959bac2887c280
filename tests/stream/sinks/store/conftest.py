from pathlib import Path

import pytest

from tests.stream.sinks.store.folders import write_sql


@pytest.fixture
def format_1(tmp_path):
    write_sql(tmp_path, Path(__file__).with_name("format_1.sql").read_text())
    return tmp_path
