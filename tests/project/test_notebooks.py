"""The notebooks run. Run as a module, this file stores their outputs."""

import nbclient
import nbformat
import pytest

from ..conftest import USER_ENVIRONMENT
from ..support import ROOT

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def execute(notebook):
    client = nbclient.NotebookClient(notebook, timeout=600, record_timing=False)
    return client.execute(env=USER_ENVIRONMENT | {"PYTHONPATH": str(ROOT)})


def pictures(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    return sum("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.exhaustive
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_and_is_stored_with_its_pictures(path):
    notebook = nbformat.read(path, as_version=4)
    stored = pictures(notebook)
    assert pictures(execute(notebook)) == stored > 0


if __name__ == "__main__":
    for path in NOTEBOOKS:
        nbformat.write(execute(nbformat.read(path, as_version=4)), path)
