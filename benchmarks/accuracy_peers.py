"""braindecode's EEGNet and pyRiemann's pipelines, on eegfuse's own trials and folds."""

from collections.abc import Callable
from functools import partial

import numpy as np
from jaxtyping import Float, Int

from eegfuse.data.recording import Corpus
from eegfuse.evaluation.experiment import Experiment, folds_of, prepare_data

Signal = Float[np.ndarray, "trials channels samples"]
Labels = Int[np.ndarray, " trials"]

EEGNET_EPOCHS = 20
_EEGNET_BATCH = 32
_SKIPPED_SAMPLES = 80  # covariances are taken from 0.5 s on, as is usual


def _eegnet(train: Signal, labels: Labels, test: Signal) -> Labels:
    """The recipe of `--model=eegnet`."""
    import torch

    from benchmarks.peers import build

    torch.manual_seed(0)
    scale = np.sqrt(np.mean(train**2, axis=(0, 2), keepdims=True))
    model = build("eegnet", train.shape[1:], labels.max() + 1, 0.25).to(memory_format=torch.channels_last)  # type: ignore[call-overload]
    trials = torch.utils.data.TensorDataset(torch.tensor(train / scale), torch.tensor(labels))
    batches = torch.utils.data.DataLoader(trials, _EEGNET_BATCH, shuffle=True)
    optimiser = torch.optim.Adam(model.parameters(), 2e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, EEGNET_EPOCHS * len(batches))
    for _ in range(EEGNET_EPOCHS):
        for signal, targets in batches:
            optimiser.zero_grad()
            torch.nn.functional.cross_entropy(model(signal), targets).backward()
            optimiser.step()
            schedule.step()
    with torch.no_grad():
        return model.eval()(torch.tensor(test / scale)).argmax(1).numpy()


def _riemann(tangent: bool, train: Signal, labels: Labels, test: Signal) -> Labels:
    from pyriemann.estimation import Covariances
    from pyriemann.spatialfilters import CSP
    from pyriemann.tangentspace import TangentSpace
    from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
    from sklearn.linear_model import LogisticRegression
    from sklearn.pipeline import make_pipeline

    steps = (
        (TangentSpace(), LogisticRegression(max_iter=1000))
        if tangent
        else (CSP(6), LinearDiscriminantAnalysis())
    )
    train, test = (signal[..., _SKIPPED_SAMPLES:].astype(np.float64) for signal in (train, test))
    return make_pipeline(Covariances("oas"), *steps).fit(train, labels).predict(test)


PEERS: dict[str, Callable[[Signal, Labels, Signal], Labels]] = {
    "braindecode_eegnet": _eegnet,
    "pyriemann_tangent": partial(_riemann, True),
    "pyriemann_csp": partial(_riemann, False),
}


def accuracy(name: str, experiment: Experiment, corpus: Corpus) -> float:
    """The mean over subjects, as in a run's results."""
    experiment = experiment.completed_by(corpus)
    trials = prepare_data(experiment, corpus).trials
    correct = np.zeros(len(trials), bool)
    for fold in folds_of(experiment, trials):
        predicted = PEERS[name](
            trials.signal[fold.train], trials.labels[fold.train], trials.signal[fold.test]
        )
        correct[fold.test] = predicted == trials.labels[fold.test]
    return float(np.mean([correct[trials.subjects == subject].mean() for subject in trials.subject_names]))
