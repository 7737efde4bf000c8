import json
import re

import pytest

from dtidl_bids.derivatives.records import read_records
from dtidl_bids.inputs import validation
from dtidl_bids.inputs.dataset import Dataset
from tests.support.datasets import sibling, write_series

pytestmark = pytest.mark.validated
QUICK = "--skip-preprocessing --estimator wlls"


def test_an_error_in_a_file_in_use_stops_that_scan_alone(run, bids, out, capsys):
    write_series(bids, "sub-01_colour-red_dwi")
    write_series(bids, "sub-02_dwi")
    assert run(QUICK) == 16
    assert re.fullmatch(r"error: .*sub-01_colour-red_dwi.*not valid BIDS.*--skip-bids.*\n", capsys.readouterr().err)
    assert [path.name for path in out.glob("sub-*/")] == ["sub-02"]
    assert run(f"{QUICK} --skip-bids-validation") == 0


def test_an_error_elsewhere_is_a_warning(run, bids, capsys):
    write_series(bids)
    (bids / "sub-01" / "notes.docx").write_text("x")
    assert run("--dry-run") == 0
    assert re.search(r"warning: .*notes\.docx: not valid BIDS \(NOT_INCLUDED\)", capsys.readouterr().out)


def test_only_the_chosen_subjects_are_looked_at_and_bidsignore_holds(bids):
    write_series(bids, "sub-01_dwi")
    write_series(bids, "sub-02_colour-red_dwi")
    (bids / "participants.tsv").write_text("participant_id\nsub-01\nsub-02\n")
    assert validation.validate(Dataset(bids), ["01"]) == []
    assert validation.validate(Dataset(bids), ["01", "02"])
    (bids / ".bidsignore").write_text("*colour*")
    assert validation.validate(Dataset(bids), ["01", "02"]) == []


def test_a_file_is_judged_by_what_it_says_and_not_by_how_it_was_saved(bids):
    sidecar = sibling(write_series(bids), ".json")
    sidecar.write_text(json.dumps({"EchoTime": "0.08"}), "utf-16")
    assert validation.validate(Dataset(bids), ["01"]) == []
    sidecar.write_text(json.dumps({"EchoTime": "long"}), "utf-16")
    assert "EchoTime" in validation.validate(Dataset(bids), ["01"])[0].message


def test_where_the_validator_dies_the_run_goes_on_and_says_so(run, bids, out, tmp_path, monkeypatch, capsys):
    write_series(bids)
    limited = tmp_path / "deno"
    limited.write_text(f'#!/bin/sh\nulimit -c 0; ulimit -v 1000000; exec "{validation.find_deno_bin()}" "$@"')
    limited.chmod(0o755)
    monkeypatch.setattr(validation, "find_deno_bin", lambda: str(limited))
    assert run(f"{QUICK} --stop-after preproc") == 0
    assert capsys.readouterr().out.count("warning: The BIDS validator did not run") == 1
    assert "own checks only" in read_records(out, "01")[0].warnings[0]


def test_the_demos_derivatives_are_valid(demo):
    assert validation.validate(Dataset(demo[0] / "derivatives"), ["demo"]) == []


def test_a_sidecar_that_all_subjects_inherit_is_read_and_warned_of_once(run, bids, caplog):
    write_series(bids, "sub-01_dwi")
    write_series(bids, "sub-02_dwi")
    (bids / "dwi.json").write_text('{"InstitutionName": "Hôpital"}', "cp1252")
    assert run("--dry-run") == 0
    assert caplog.text.count("dwi.json is not UTF-8") == 1
