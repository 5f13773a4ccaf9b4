import importlib

import pytest

from mfcbf_gym.moved import MOVED


@pytest.mark.parametrize(("old", "new"), MOVED.items())
def test_a_moved_module_imports_under_its_released_path(old, new):
    assert importlib.import_module(old) is importlib.import_module(new)
