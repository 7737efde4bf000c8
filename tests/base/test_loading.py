import gc
import sys

import pytest

from dtidl_bids.base.loading import load_module


def test_the_collector_rests_during_a_first_import_alone(tmp_path, monkeypatch):
    (tmp_path / "large_library.py").write_text("import gc\ncollecting = gc.isenabled()")
    monkeypatch.syspath_prepend(tmp_path)
    assert load_module("large_library").collecting is False
    assert gc.isenabled()

    # A program that calls the command again and again must not have its garbage kept for ever.
    frozen, _young = gc.get_freeze_count(), [[] for _ in range(10_000)]
    assert load_module("large_library") is sys.modules.pop("large_library")
    assert gc.get_freeze_count() <= frozen


def test_a_failed_import_leaves_the_collector_running():
    with pytest.raises(ModuleNotFoundError):
        load_module("no_such_library")
    assert gc.isenabled()
