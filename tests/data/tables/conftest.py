import pytest

from torch_gtsp.data.tables import read_table


@pytest.fixture
def read(tmp_path):
    """Read text or bytes as a file."""

    def read(content, **options):
        path = tmp_path / "flows.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return read


@pytest.fixture
def written(tmp_path):
    """The text of a table whose gaps are filled with one value."""

    def written(table, value=9.5, **options):
        values = table.flows.value.new_full(table.flows.value.shape, value)
        table.filled(values, **options).write(tmp_path / "out.csv")
        return (tmp_path / "out.csv").read_bytes().decode()

    return written
