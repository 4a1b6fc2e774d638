import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

import eegfuse_datasets
from eegfuse.analysis.audit import findings
from eegfuse.analysis.audit.controls import AuditOptions, audit
from eegfuse.analysis.audit.findings import Audit
from eegfuse.analysis.audit.leaks import class_blocks, find_leaks
from eegfuse.analysis.report.writing import write_report
from eegfuse.runs.train import Workspace
from tests import standins
from tests.evaluation.test_protocols import random_trials
from tests.planted import TRIALS, planted, trained, with_recordings

NO_PERMUTATIONS = AuditOptions(permutations=0)


def audited(corpus, folder, options=NO_PERMUTATIONS, **fields):
    run = trained(corpus, folder, **fields)
    result = audit(run, corpus, Workspace(), options)
    return run, result, {finding.name: finding for finding in result.findings}


@pytest.mark.slow
def test_clean_data_passes_every_check_and_a_second_audit_trains_nothing(tmp_path):
    corpus = planted(size=1.0)
    run, result, found = audited(corpus, tmp_path, AuditOptions())
    assert [finding.verdict for finding in result.findings] == ["ok"] * 7
    assert result.conclusion().startswith("The audit found nothing wrong. Motor rhythms")
    assert "p = 0.048" in found[findings.SHUFFLED].text
    assert found[findings.SHUFFLED].scores[0] == pytest.approx(0.5, abs=0.05)

    written = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("lane.json")}
    assert audit(run, corpus, Workspace()) == result
    assert {path: path.stat().st_mtime_ns for path in tmp_path.rglob("lane.json")} == written
    assert Audit.of(run).conclusion() == result.conclusion()


@pytest.mark.slow
def test_a_class_signal_beside_the_eyes_is_named_in_the_report(tmp_path):
    run, result, _ = audited(planted("F7"), tmp_path)
    assert result.warnings == [findings.EYES, findings.MOTOR]
    write_report([run], tmp_path / "report.html")
    summary = (tmp_path / "report.html").read_text(encoding="utf-8").split("<table>")[0]
    assert "eye or face movements" in summary


@pytest.mark.slow
def test_a_class_that_shows_before_the_cue_is_caught(tmp_path):
    assert audited(planted(start=-1.5), tmp_path)[1].warnings == [findings.BEFORE_CUE]


def test_classes_in_blocks_are_caught_and_random_orders_are_not(tmp_path):
    corpus = planted(subjects=1)
    names = [sorted(event.name for event in each.events) for each in corpus.read()]
    blocked = [
        replace(each, events=tuple(e._replace(name=name) for e, name in zip(each.events, own, strict=True)))
        for each, own in zip(corpus.read(), names, strict=True)
    ]
    corpus = with_recordings(corpus, blocked)
    finding = findings.on_order(find_leaks(trained(corpus, tmp_path, "lda", protocol="kfold"), corpus))
    assert finding.verdict == "WARNING"
    assert "changes 3 times, and in a random order about 20" in finding.text
    assert not any(class_blocks(random_trials(seed)) for seed in range(50))


@pytest.mark.slow
def test_noise_is_not_told_from_chance(tmp_path):
    _, result, _ = audited(planted(size=0), tmp_path, AuditOptions(permutations=8))
    assert result.warnings == [findings.RUN, findings.SHUFFLED]


@pytest.mark.slow
def test_trials_copied_to_another_subject_are_caught_despite_gain_offset_and_noise(tmp_path):
    corpus = planted()
    recordings = list(corpus.read())
    source, target = recordings[0], recordings[-1]
    signal, rng = target.signal.copy(), np.random.default_rng(0)
    for old, new in ((2, 7), (3, 11)):
        trial = source.signal[:, source.events[old].sample :][:, :256]
        signal[:, target.events[new].sample :][:, :256] = 2 * trial + 5 + rng.normal(0, 0.1, trial.shape)
    leaky = with_recordings(corpus, [*recordings[:-1], replace(target, signal=signal)])
    _, result, found = audited(leaky, tmp_path)
    assert result.conclusion().startswith("The score cannot be trusted")
    assert found[findings.SHARED].text.startswith("4 of 120 test trials are copies")
    assert result.shared_trials["subject 1 trial 2"] == f"subject 3 trial {TRIALS + 7}"


@pytest.mark.slow
def test_copies_on_one_side_flat_trials_and_common_hum_are_no_leak(tmp_path):
    corpus = planted()
    first, _, *others = corpus.read()
    hum = 50 * np.sin(2 * np.pi * 20 * np.arange(first.signal.shape[1]) / first.sfreq, dtype=np.float32)
    recordings = [
        replace(each, signal=each.signal + hum) for each in (first, replace(first, run="2"), *others)
    ]
    for recording in recordings:
        recording.signal[:, : 6 * 128] = 3
    corpus = with_recordings(corpus, recordings)
    assert not find_leaks(trained(corpus, tmp_path / "across", "lda"), corpus).copies
    within = find_leaks(trained(corpus, tmp_path / "within", "lda", protocol="runs"), corpus)
    assert len(within.copies) == 2 * (TRIALS - 1)


def test_windows_that_share_samples_across_the_split_are_caught(tmp_path):
    def overlaps(name, spacing, protocol):
        corpus = planted(spacing=spacing, subjects=1)
        leaks = find_leaks(
            trained(corpus, tmp_path / name, "lda", protocol=protocol, settings={"mean_window": 32}), corpus
        )
        return len(leaks.overlaps) / leaks.n_test

    assert overlaps("touching", 2.0, "kfold") == 0
    assert 0 < overlaps("overlapping", 1.5, "kfold") < 1
    assert overlaps("pooled", 5.0, "pooled_windows") == 1


@pytest.mark.slow
def test_controls_that_the_data_cannot_serve_are_reported_as_unchecked(tmp_path):
    corpus = planted()
    nameless = [replace(each, channels=tuple("abcdefghij")) for each in corpus.read()]
    _, result, found = audited(with_recordings(corpus, nameless), tmp_path)
    assert found[findings.EYES].verdict == found[findings.MOTOR].verdict == "not checked"
    assert "Motor rhythms" not in result.conclusion()
    assert f"Not checked: {findings.EYES}" in result.conclusion()


@pytest.mark.slow
def test_it_finds_by_itself_that_physionet_rests_on_the_eyes(real_data, tmp_path):
    corpus = eegfuse_datasets.load("physionet", data_dir=real_data / "eegmmidb")
    settings = {"resample": 80, "lowpass": 35, "kernel": 32, "epochs": 15}
    run, result, found = audited(corpus, tmp_path, model="eegnet", settings=settings, folds=2, window=(0, 2))
    assert run.results["accuracy"] > 0.65
    assert found[findings.EYES].scores[0] > run.results["accuracy"] - 0.05
    assert {findings.EYES, findings.MOTOR} <= set(result.warnings)
    assert findings.SHARED not in result.warnings


@pytest.mark.slow
def test_the_command_follows_moved_data_and_refuses_changed_data(tmp_path):
    def launch(name, *arguments):
        command = [sys.executable, "-m", f"launch.{name}", *map(str, arguments)]
        return subprocess.run(command, capture_output=True, text=True, check=False)

    for subject in (1, 2):
        standins.write_physionet_run(tmp_path / "data", subject, 4, n_trials=8)
    flags = ["--dataset=physionet", f"--data_dir={tmp_path / 'data'}", f"--workdir={tmp_path / 'run'}"]
    assert launch("train", "--model=lda", "--noreport", *flags).returncode == 0
    moved = shutil.move(tmp_path / "data", tmp_path / "moved")
    assert "Say where it is with --data_dir" in launch("audit", tmp_path / "run").stderr
    done = launch("audit", tmp_path / "run", f"--data_dir={moved}", "--permutations=2")
    assert "The score cannot be told from chance." in done.stdout
    assert "With 2 permutations" in (tmp_path / "run" / "report.html").read_text(encoding="utf-8")
    standins.write_physionet_run(moved, 2, 4, n_trials=9)
    refused = launch("explain", tmp_path / "run", f"--data_dir={moved}")
    assert refused.returncode == 1
    assert refused.stderr.splitlines()[-1].startswith(
        "Error: This is not the data that the run was trained on"
    )
