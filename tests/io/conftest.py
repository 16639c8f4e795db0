import pytest

from occusk.io import read_survey


@pytest.fixture
def save(tmp_path):
    """Return a function that writes text or bytes to a file, exactly as given."""

    def write(content, name="survey.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture
def read(save):
    return lambda content, name="survey.csv", **options: read_survey(save(content, name), **options)
