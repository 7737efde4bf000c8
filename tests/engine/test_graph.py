import shutil
from pathlib import Path
from typing import NamedTuple

import pytest

from dtidl_bids.engine import calls, step
from dtidl_bids.engine.graph import Graph
from tests.support.datasets import write_series


class Pair(NamedTuple):
    left: object
    right: object


def test_a_step_gets_earlier_results_and_their_attributes_wherever_they_stand():
    graph = Graph(threads=1)
    first, second = graph.step("first", Pair, left=1, right=2), graph.step("second", dict, a=3)
    graph.step("last", dict, pair=Pair(first.right, [second]), named={"key": first.left})
    call = graph.calls["last"]
    assert call.earlier() == ["first", "second"]
    found = calls.resolve(call.arguments, {"first": Pair(1, 2), "second": {"a": 3}}.get)
    assert (found["pair"].left, found["pair"].right, found["named"]) == (2, [{"a": 3}], {"key": 1})


def test_a_result_cannot_be_looked_at_early_nor_passed_by_position():
    graph = Graph(threads=1)
    with pytest.raises(TypeError, match="has not run yet"):
        bool(graph.step("first", dict))
    with pytest.raises(TypeError, match="by name"):
        graph.step("second", abs, 1)


@pytest.mark.parametrize("name", ["preproc/mask.py", "tracts/rules.toml", "estimators/weights/dodti.safetensors"])
def test_any_change_of_code_rules_or_weights_changes_the_digest(tmp_path, name):
    copy = shutil.copytree(calls.PACKAGE, tmp_path / "copy", ignore=shutil.ignore_patterns("__pycache__"))
    assert calls.code_digest.__wrapped__(copy) == calls.code_digest()
    Path(copy, name).write_bytes(Path(copy, name).read_bytes()[:-1] + b"#")
    assert calls.code_digest.__wrapped__(copy) != calls.code_digest()


def test_other_code_reuses_nothing_and_a_change_during_the_run_stops_it(run, bids, monkeypatch, capsys):
    write_series(bids)
    options = "--skip-preprocessing --stop-after preproc"
    assert run(options) == 0
    monkeypatch.setattr(calls, "code_digest", lambda: "other")
    assert run(options) == 0
    assert "reused" not in capsys.readouterr().out

    monkeypatch.setattr(calls, "code_digest", lambda: "a third")
    monkeypatch.setattr(step, "code_digest", iter(range(100)).__next__)
    assert run(options) == 1
    assert "the installation changed" in capsys.readouterr().err
