import pytest

from dtidl_bids.base.errors import BadFileError, UsageError
from dtidl_bids.engine.plugins import Budget, Plugin, read_plugin, runner_for

BUDGET = Budget(1, 4, 100, None)


def test_numbers_in_quotes_are_read(tmp_path):
    (tmp_path / "x.yml").write_text('plugin: MultiProc\r\nplugin_args: {n_procs: "4", memory_gb: 7.5}', "utf-16")
    assert read_plugin(tmp_path / "x.yml") == Plugin("MultiProc", {"n_procs": 4, "memory_gb": 7.5})


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("plugin: Slurm2", "must name"),
        ("plugin: SLURMGraph", "does not wait"),
        ("plugin: MultiProc\nplugin_arg: {}", "plugin_arg;"),
        ("plugin: MultiProc\nplugin_args: {n_procs: many}", "n_procs"),
        ("plugin: [", "not valid YAML"),
    ],
)
def test_a_bad_plugin_file_is_refused_by_name(tmp_path, text, complaint):
    (tmp_path / "x.yml").write_text(text)
    with pytest.raises(BadFileError, match=rf"x\.yml: .*{complaint}"):
        read_plugin(tmp_path / "x.yml")


@pytest.mark.parametrize(
    ("own", "expected"),
    [
        ("-p x", "--cpus-per-task=4 --mem=2560M -p x"),
        ("--mem-per-cpu=1G", "--cpus-per-task=4 --mem-per-cpu=1G"),
    ],
)
def test_slurm_jobs_ask_for_what_a_step_needs(tmp_path, own, expected):
    plugin = runner_for(Plugin("SLURM", {"sbatch_args": own}), None, BUDGET, 2.5, tmp_path)
    assert plugin.arguments["sbatch_args"].split() == expected.split()


def test_a_work_folder_that_sbatch_would_split_is_refused(tmp_path):
    with pytest.raises(UsageError, match="spaces"):
        runner_for(Plugin("SLURM"), None, BUDGET, 2.5, tmp_path / "my work")
