"""A run that was begun on the demo of an earlier release goes on as it began."""

from dataclasses import replace

import pytest

import eegfuse_datasets
from eegfuse.evaluation.experiment import Experiment
from eegfuse.files import write_json
from eegfuse.runs import folder
from eegfuse.runs import train as training
from eegfuse.runs.planning import Planner
from eegfuse.runs.workspace import Workspace
from eegfuse_datasets import _for_runs


@pytest.mark.slow
def test_an_unfinished_run_keeps_its_signal_and_its_widths(tmp_path, monkeypatch):
    def planned(experiment, corpus):
        """The README's command, interrupted once it has claimed its folder."""
        with pytest.raises(KeyboardInterrupt):
            training.train(experiment, corpus, None, Workspace())
        return plans[-1]

    def interrupt(*arguments):
        raise KeyboardInterrupt

    plans, plan = [], Planner.plan
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Planner, "plan", lambda *arguments: plans.append(plan(*arguments)) or plans[-1])
    monkeypatch.setattr(training.Executor, "run", interrupt)
    corpus = eegfuse_datasets.load("demo", subjects=["1"])
    chosen = Experiment("mcnn", {"branches": "4"}, channels=("C3", "C4"))
    before = planned(_for_runs.capped_for_demo(chosen, "demo"), corpus.earlier())
    resumed = planned(_for_runs.shortened_for_demo(chosen, "demo"), corpus)
    assert (resumed.path, resumed.experiment.method().hidden) == (before.path, 1024)
    assert resumed.corpus is corpus.earlier()

    fresh = planned(_for_runs.shortened_for_demo(replace(chosen, seeds=2), "demo"), corpus)
    assert (fresh.corpus, fresh.experiment.method().hidden) == (corpus, 128)
    assert planned(_for_runs.shortened_for_demo(replace(chosen, seeds=2), "demo"), corpus).corpus is corpus


@pytest.mark.parametrize("flag", ["pretrain", "branches_from"])
@pytest.mark.parametrize("first", [Experiment("mcnn"), Experiment("mcnn", epochs=1)], ids=["narrow", "whole"])
def test_a_demo_run_that_starts_from_another_has_its_widths(flag, first, tmp_path):
    trained = _for_runs.shortened_for_demo(first, "demo").method()
    write_json(
        tmp_path / folder.SETTINGS, {"format_version": 1, "method": folder.as_json(trained.settings())}
    )
    method = _for_runs.shortened_for_demo(Experiment("mcnn", **{flag: str(tmp_path)}), "demo").method()
    assert (method.filters, method.hidden) == (trained.filters, trained.hidden)
