"""Why `rms_tree`, `lda` and `dae_cnn` are at chance on PhysioNet. `pytest -s` shows the figures."""

import numpy as np
import pytest
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import cross_val_score

import eegfuse_datasets
from eegfuse.evaluation.experiment import Experiment, folds_of, prepare_data


def physionet(real_data, experiment, n_subjects, **options):
    """The experiment's data, and its folds as scikit-learn takes them."""
    if not (real_data / "eegmmidb").is_dir():
        pytest.skip("needs the PhysioNet files")
    subjects = [str(number + 1) for number in range(n_subjects)]
    corpus = eegfuse_datasets.load("physionet", subjects=subjects, data_dir=real_data / "eegmmidb", **options)
    data = prepare_data(experiment, corpus)
    return data, [(fold.train, fold.test) for fold in folds_of(experiment, data.trials)]


@pytest.mark.slow
def test_the_slow_wave_tells_left_from_right_by_the_sign_that_the_rms_drops(real_data):
    experiment = Experiment("lda", protocol="cross_subject", folds=7, channels=("emotiv",))
    data, folds = physionet(real_data, experiment, 14)
    first_means = data.trials.signal[..., : experiment.method().mean_window].mean(axis=2)
    signed, unsigned = (
        cross_val_score(LinearDiscriminantAnalysis(), features, data.trials.labels, cv=folds).mean()
        for features in (first_means, np.abs(first_means))
    )
    print(f"signed {signed:.1%}, unsigned {unsigned:.1%}")
    assert signed > 0.7
    assert unsigned < 0.56


@pytest.mark.slow
def test_beta_and_gamma_power_says_less_in_lone_pairs_than_in_all_of_them_at_once(real_data):
    experiment = Experiment("dae_cnn", {"recipe": "paper"}, protocol="kfold", folds=3)
    data, folds = physionet(real_data, experiment, 5, task="imagined_four")
    power = np.log(experiment.method().model(data.layout).fixed_steps(data.inputs).var(axis=2))
    labels, correct = data.trials.labels, []
    together = cross_val_score(LinearDiscriminantAnalysis("lsqr", "auto"), power, labels, cv=folds).mean()
    for train, test in folds:
        probe = LinearDiscriminantAnalysis().fit(power[train].reshape(-1, 2), np.repeat(labels[train], 9))
        by_pair = probe.predict_proba(power[test].reshape(-1, 2)).reshape(len(test), 9, -1)
        correct.extend(by_pair.mean(axis=1).argmax(axis=1) == labels[test])
    print(f"lone pairs {np.mean(correct):.1%}, all at once {together:.1%}")
    assert np.mean(correct) < 0.3 < together
