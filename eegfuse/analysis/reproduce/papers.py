"""The papers that `launch.reproduce` knows, with the figures that they print, in per cent."""

from collections.abc import Iterator
from typing import Any

from eegfuse.analysis.comparison import mcnemar
from eegfuse.analysis.reproduce import claims
from eegfuse.analysis.reproduce.claims import Claim, Dataset, Job, Paper, PaperTable, job, numbered
from eegfuse.analysis.reproduce.paper_amin import AMIN, BCIIV2A
from eegfuse.evaluation.voting import REPETITIONS

_ROOTS_SUBJECTS = numbered(1, 109, without=(38, 88, 89, 92, 100, 104))
# Accuracy, then the F-scores of the left and the right hand.
_ROOTS = {
    "executed_left_right": {
        "eegnet": (65.8, 58.6, 65.3),
        "shallow": (77.0, 76.8, 76.6),
        "deep": (76.0, 76.0, 75.3),
        "eegnet_fusion": (84.1, 84.0, 84.2),
    },
    "imagined_left_right": {
        "eegnet": (68.2, 68.5, 67.3),
        "shallow": (77.8, 78.4, 76.6),
        "deep": (75.8, 74.2, 75.1),
        "eegnet_fusion": (83.8, 83.9, 84.0),
    },
}
_ROOTS_RECIPE = {
    "resample": 160, "highpass": 2, "lowpass": 60, "notch": 60, "filter_order": 5,
    "moving_standardisation": False, "learning_rate": 1e-3, "dropout": 0.5, "batch_size": 64, "epochs": 100,
    "schedule": "constant", "patience": 20, "validation_fraction": 0.125,
}  # fmt: skip
# The usual kernels and pools do not fit into 80 samples.
_ROOTS_SIZES = {
    "shallow": {"kernel": 13, "pool": 35, "pool_stride": 7, "crop": 0},
    "deep": {"kernel": 5, "pool": 2, "crop": 0},
}


def _roots_job(task: str, model: str, held_out: bool = False) -> Job:
    dataset = Dataset("physionet", task, _ROOTS_SUBJECTS)
    settings = _ROOTS_RECIPE | _ROOTS_SIZES.get(model, {})
    if held_out:
        return job(dataset, model, "cross_subject", folds=5, settings=settings)
    return job(dataset, model, "pooled_windows", settings=settings)


def _roots_tables() -> Iterator[PaperTable]:
    for number, (task, figures) in enumerate(_ROOTS.items(), 1):
        accuracies, f_scores, tests = [], [], []
        for model, (accuracy, *by_hand) in figures.items():
            shuffled = _roots_job(task, model)
            accuracies.append(Claim(f"{model}, shuffled windows", accuracy / 100, shuffled))
            accuracies.append(Claim(f"{model}, held-out subjects", None, _roots_job(task, model, True)))
            f_scores += [
                Claim(f"{model}, {hand}", figure / 100, shuffled, claims.of_class("f1", hand))
                for hand, figure in zip(("left_hand", "right_hand"), by_hand, strict=True)
            ]
            if model != "eegnet_fusion":
                fusion = _roots_job(task, "eegnet_fusion")
                tests.append(Claim(f"{model} against eegnet_fusion", "<0.001", shuffled, mcnemar, fusion))
        name, title = str(number), f"Table {number}, {task.partition('_')[0]} movement"
        note = "Shuffled windows are scored by the half second, and held-out subjects by the 4 s trial."
        yield PaperTable(name, f"{title}: accuracy", accuracies, note)
        yield PaperTable(name, f"{title}: F-scores", f_scores)
        yield PaperTable(name, f"{title}: McNemar's test, uncorrected", tests, style="p")


_ACTIVATIONS = ("relu", "elu", "selu", "tanh")
_ECHTIOUI = {
    "3": {"cnn_lstm_fusion": (41.37, 45.59, 45.21, 45.59), "cnn_cnn_fusion": (42.52, 42.33, 45.01, 45.59)},
    "15": {"cnn_lstm_fusion": (58.42, 57.47, 56.51, 56.51), "cnn_cnn_fusion": (58.81, 57.09, 58.81, 56.12)},
    "22": {"cnn_lstm_fusion": (61.68, 57.85, 58.81, 59.96), "cnn_cnn_fusion": (59.96, 60.53, 58.62, 59.38)},
}


def _echtioui_tables() -> Iterator[PaperTable]:
    for number, (electrodes, figures) in enumerate(_ECHTIOUI.items(), 1):
        own = [
            Claim(
                f"{model}, {activation}",
                figure / 100,
                job(BCIIV2A, model, "holdout", settings={"electrodes": electrodes, "activation": activation}),
            )
            for model, row in figures.items()
            for activation, figure in zip(_ACTIVATIONS, row, strict=True)
        ]
        yield PaperTable(str(number), f"Table {number}: {electrodes} electrodes", own)


_TEN_SUBJECTS = Dataset("physionet", "imagined_four", numbered(1, 10))
_HWAIDI_ACCURACIES = (99.07, 97.67, 98.67, 99.31, 95.75, 95.52, 97.73, 97.40, 98.58, 97.48)
_HWAIDI_AUCS = (94.24, 98.65, 94.84, 96.28, 97.96, 96.28, 94.86, 92.89, 99.99, 99.08)
_HWAIDI_RECALLS = {"left_hand": 96.08, "right_hand": 95.29, "hands": 96.87, "feet": 96.41}


def _hwaidi_tables() -> Iterator[PaperTable]:
    def dae_cnn(**settings: Any) -> Job:
        return job(_TEN_SUBJECTS, "dae_cnn", "pooled_trials", folds=10, settings=settings)

    by_subject = [
        Claim(f"{kind}, subject {subject}", figure / 100, dae_cnn(), measure(subject))
        for kind, measure, figures in (
            ("accuracy", claims.of_subject, _HWAIDI_ACCURACIES),
            ("AUC", claims.auc_of_subject, _HWAIDI_AUCS),
        )
        for subject, figure in zip(_TEN_SUBJECTS.subjects, figures, strict=True)
    ]
    yield PaperTable("2", "Table 2: by subject", by_subject, of_subjects=True)
    by_class = [
        Claim(f"recall of {name}", figure / 100, dae_cnn(), claims.of_class("recall", name))
        for name, figure in _HWAIDI_RECALLS.items()
    ]
    overall = Claim("accuracy", 0.9772, dae_cnn())
    yield PaperTable(
        "3", "Table 3 and figure 5: overall", [overall, *by_class], "Its text also gives 96.59%."
    )
    steps = ("vae", "dwt", "car", "dae")
    ablations = [
        Claim("all steps", 0.9772, dae_cnn()),
        *(Claim(f"without {step}", None, dae_cnn(**{step: False})) for step in steps),
        Claim("the CNN alone", None, dae_cnn(**dict.fromkeys(steps, False))),
        Claim("all electrodes in place of pairs", None, dae_cnn(electrodes="all")),
    ]
    yield PaperTable("ablations", "Ablations, of which the paper has none", ablations)


# With 1, 3 and 5 repetitions, for its two sets of gestures.
_ABDULKARIM = {
    "rms_tree": ((77.8, 68.5), (89.5, 83.3), (92.8, 85.7)),
    "lda": ((56.3, 61.3), (58.3, 62.4), (64.2, 67.8)),
}


def _abdulkarim_tables() -> Iterator[PaperTable]:
    for name, stack, title in (
        ("4", 1, "Table 4: majority votes"),
        ("stacked", 5, "Table 4, five trials stacked"),
    ):
        own = [
            Claim(
                f"{model}, vote of {repetitions}",
                "{}% / {}%".format(*figures),
                job(_TEN_SUBJECTS, model, "kfold", folds=4, channels=("emotiv",), settings={"stack": stack}),
                claims.voted(repetitions),
            )
            for model, row in _ABDULKARIM.items()
            for repetitions, figures in zip(REPETITIONS, row, strict=True)
        ]
        yield PaperTable(
            name, title, own, "The paper's figures are for its first and second set of gestures."
        )


PAPERS = {
    "amin2019": AMIN,
    "roots2020": Paper(
        "Roots et al. 2020: EEGNet Fusion",
        list(_roots_tables()),
        "The paper shuffles half-second windows, so pieces of one trial lie on both sides of its split. "
        "We run that, and five folds of held-out subjects beside it. All four models share one recipe.",
    ),
    "echtioui2021": Paper(
        "Echtioui et al. 2021: fusion of CNNs, with and without an LSTM",
        list(_echtioui_tables()),
        "We test on the last fifth of each class in the first session. The paper gives no layer widths and "
        "no wavelet, and its headline is the best of these 24 test scores.",
    ),
    "hwaidi2022": Paper(
        "Hwaidi and Chen 2022: a deep autoencoder and a CNN",
        list(_hwaidi_tables()),
        "One model is trained on the ten subjects pooled, and tested on other trials of the same people. All "
        "electrode pairs of a trial stay in one fold, and the autoencoders see training trials only.",
    ),
    "abdulkarim2021": Paper(
        "Abdulkarim and Al-Faiz 2021: a tree of networks on an Emotiv headset",
        list(_abdulkarim_tables()),
        "The paper's recordings, mostly of blinks and other face movements, are not public. PhysioNet's "
        "imagined movements at the headset's electrodes stand in, unless you give --dataset=recordings.",
        public_data=False,
    ),
}
