"""One subject's fault stops no other, and a run that fails leaves nothing that passes for its own."""

import pytest

from dtidl_bids.cli import app
from dtidl_bids.derivatives.records import read_records
from dtidl_bids.inputs import scans
from dtidl_bids.pipeline import graph
from tests.support.datasets import sibling, write_series

QUICK = "--skip-preprocessing --bvec-check off --stop-after preproc"


def failing_for(label, function):
    def call(*arguments):
        if f"sub-{label}" in repr(arguments):
            raise ZeroDivisionError("planted")
        return function(*arguments)

    return call


@pytest.mark.validated
def test_each_kind_of_fault_stops_its_own_subject_alone(run, bids, out, monkeypatch, capsys):
    labels = ("deep", "long", "plan", "graph", "logs", "page", "record", "sound")
    series = {label: write_series(bids, f"sub-{label}_dwi") for label in labels}
    sibling(series["deep"], ".json").write_text('{"a":' + "[" * 2000 + "]" * 2000 + "}")
    sibling(series["long"], ".json").write_text('{"EchoTime":' + "9" * 5000 + "}")
    sibling(series["sound"], ".json").write_text('{"InstitutionName": "\\ud800"}')
    monkeypatch.setattr(scans, "find_anatomy", failing_for("plan", scans.find_anatomy))
    monkeypatch.setattr(graph, "build", failing_for("graph", graph.build))
    (out / "sub-page.html").mkdir(parents=True)
    (out / "logs/sub-record").mkdir(parents=True)
    (out / "logs/sub-record/sub-record_record.json").write_text("{")
    (out / "logs/sub-logs").write_text("")
    assert run(QUICK) != 0
    errors = capsys.readouterr().err.splitlines()
    assert [label for label in labels if any(f"sub-{label}" in line for line in errors)] == list(labels[:6])
    assert all(line.startswith("error: ") for line in errors)
    assert sorted(path.name for path in out.glob("sub-*/")) == ["sub-page", "sub-page.html", "sub-record", "sub-sound"]
    (out / "sub-sound.html").unlink()
    assert run("--reports-only") == 73
    assert (out / "sub-sound.html").exists()


def test_a_rerun_that_fails_keeps_the_good_record_and_says_that_it_is_old(run, bids, out):
    for number in (1, 2):
        table = sibling(write_series(bids, f"sub-01_run-{number}_dwi"), ".bval")
    assert run(QUICK) == 0
    file, good = out / "logs/sub-01/sub-01_record.json", table.read_text()
    before = file.read_bytes()
    table.write_text("0 1000")
    assert run(QUICK) == 65
    assert file.read_bytes() == before
    (record,) = read_records(out, "01")
    assert record.error is None
    assert "A later one failed" in record.doubts[-1]
    assert "A later one failed" in (out / "sub-01.html").read_text()
    table.write_text(good)
    assert run(QUICK) == 0
    assert not any("later one" in words for words in read_records(out, "01")[0].warnings)


def test_a_report_that_cannot_be_made_does_not_leave_the_old_one(run, bids, out, monkeypatch):
    write_series(bids)
    assert run(QUICK) == 0
    monkeypatch.setattr("dtidl_bids.cli.reports.subject_report", lambda *_: 1 / 0)
    assert run(QUICK) == 1
    assert not (out / "sub-01.html").exists()


@pytest.mark.parametrize("value", ["[" * 2000 + "]" * 2000, "9" * 5000], ids=["nested", "long"])
def test_a_plugin_file_that_breaks_its_parser_is_named(bids, out, tmp_path, capsys, value):
    (tmp_path / "plugin.yml").write_text(f"plugin: {value}")
    assert app.main([str(bids), str(out), "participant", "--use-plugin", str(tmp_path / "plugin.yml")]) == 65
    assert "plugin.yml" in capsys.readouterr().err
