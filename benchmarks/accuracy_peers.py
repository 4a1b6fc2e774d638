"""braindecode's EEGNet and pyRiemann's pipelines, on eegfuse's own trials and folds."""

from collections.abc import Callable
from functools import partial

import numpy as np
from jaxtyping import Float, Int

from eegfuse.data.recording import Corpus
from eegfuse.evaluation.experiment import Experiment, folds_of, prepare_data
from eegfuse.methods.baselines import EEGNet

Signal = Float[np.ndarray, "trials channels samples"]
Labels = Int[np.ndarray, " trials"]

_RECIPE = EEGNet()
_SKIPPED_SECONDS = 0.5  # of a trial, before its covariance is taken, as is usual
_DELAYS = (0.016, 0.032, 0.048)  # seconds


def _eegnet(train: Signal, labels: Labels, test: Signal, sfreq: float) -> Labels:
    """The recipe of `--model=eegnet`."""
    import torch

    from benchmarks.peers import build

    torch.manual_seed(0)
    scale = np.sqrt(np.mean(train**2, axis=(0, 2), keepdims=True))
    model = build("eegnet", train.shape[1:], labels.max() + 1, _RECIPE.dropout).to(
        memory_format=torch.channels_last
    )  # type: ignore[call-overload]
    trials = torch.utils.data.TensorDataset(torch.tensor(train / scale), torch.tensor(labels))
    batches = torch.utils.data.DataLoader(trials, _RECIPE.batch_size, shuffle=True)
    optimiser = torch.optim.Adam(model.parameters(), _RECIPE.learning_rate)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, _RECIPE.epochs * len(batches))
    for _ in range(_RECIPE.epochs):
        for signal, targets in batches:
            optimiser.zero_grad()
            torch.nn.functional.cross_entropy(model(signal), targets).backward()
            optimiser.step()
            schedule.step()
    with torch.no_grad():
        return model.eval()(torch.tensor(test / scale)).argmax(1).numpy()


def _riemann(kind: str, train: Signal, labels: Labels, test: Signal, sfreq: float) -> Labels:
    from pyriemann.estimation import Covariances, TimeDelayCovariances
    from pyriemann.spatialfilters import CSP
    from pyriemann.tangentspace import TangentSpace
    from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
    from sklearn.linear_model import LogisticRegression
    from sklearn.pipeline import make_pipeline

    delays = [round(delay * sfreq) for delay in _DELAYS]
    steps = {
        "csp": (Covariances("oas"), CSP(6), LinearDiscriminantAnalysis()),
        "tangent": (Covariances("oas"), TangentSpace(), LogisticRegression(max_iter=1000)),
        "delays": (TimeDelayCovariances(delays, "oas"), TangentSpace(), LogisticRegression(max_iter=1000)),
    }[kind]
    train, test = (x[..., round(_SKIPPED_SECONDS * sfreq) :].astype(np.float64) for x in (train, test))
    return make_pipeline(*steps).fit(train, labels).predict(test)


PEERS: dict[str, Callable[[Signal, Labels, Signal, float], Labels]] = {
    "braindecode_eegnet": _eegnet,
    **{f"pyriemann_{kind}": partial(_riemann, kind) for kind in ("tangent", "csp", "delays")},
}


def outcomes(name: str, experiment: Experiment, corpus: Corpus) -> list[tuple[str, int, bool]]:
    """Each test trial's subject and number, and whether the peer got it right."""
    experiment = experiment.completed_by(corpus)
    trials, found = prepare_data(experiment, corpus).trials, list[tuple[str, int, bool]]()
    for fold in folds_of(experiment, trials):
        train, test = trials.take(fold.train), trials.take(fold.test)
        right = PEERS[name](train.signal, train.labels, test.signal, trials.sfreq) == test.labels
        found += zip(test.subjects.tolist(), test.numbers.tolist(), right.tolist(), strict=True)
    return found
