import json

import numpy as np
import pytest
import scipy.io

import gtare_jax as gt


@pytest.fixture
def load(tmp_path):
    """Write bytes, or named values in the format of the suffix, and load them."""

    def write_and_load(contents, suffix=".json"):
        path = tmp_path / f"game{suffix}"
        if isinstance(contents, bytes):
            path.write_bytes(contents)
        elif suffix == ".json":
            path.write_text(json.dumps(contents))
        elif suffix == ".npz":
            np.savez_compressed(path, **contents)
        else:
            scipy.io.savemat(path, contents, do_compression=True)
        return gt.load(path)

    return write_and_load
