import pytest

from beam_moments_pipelines.readers import blocks, source
from tests.readers.reading import read_files


@pytest.fixture
def read(tmp_path):
    """Saves text or bytes under a name, and reads that file."""

    def save_and_read(content, name="events.csv", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_files(path, **{"item": "user", **options})

    return save_and_read


@pytest.fixture
def tiny_pieces(monkeypatch):
    """Makes a file of a few hundred bytes large enough to be split."""
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 37)
    monkeypatch.setattr(source, "PIECE_BYTES", 90)
