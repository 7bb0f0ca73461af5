import pytest

from pipeline.plots.style import ColumnFigure


@pytest.fixture
def blank_figure_files(monkeypatch):
    """A report still makes every figure, but skips the slow rendering and writes stub files."""
    monkeypatch.setattr(ColumnFigure, "encoded", lambda figure, kind: kind.encode())
