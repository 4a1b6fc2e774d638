"""The experiments of Amin et al. 2019, with the figures that it prints, in per cent."""

from collections.abc import Mapping
from functools import partial
from itertools import combinations
from typing import Any

from eegfuse.analysis.comparison import wilcoxon
from eegfuse.analysis.reproduce import claims
from eegfuse.analysis.reproduce.claims import Claim, Dataset, Job, Paper, PaperTable

BCIIV2A = Dataset("bciiv2a", None, claims.numbered(1, 9))
_HGD = Dataset("hgd", None, claims.numbered(1, 14))

# On 2a, then on HGD.
_WITHIN = {
    "fbcsp": (68.0, 91.2),
    "eegnet": (69.0, None),
    "deep": (72.0, 92.5),
    "mcnn": (75.7, 95.4),
    "ccnn": (73.8, 93.2),
}
_ACROSS = {
    "fbcsp": (38.0, 65.2),
    "eegnet": (40.0, None),
    "deep": (41.0, 69.5),
    "mcnn": (42.1, 71.4),
    "ccnn": (55.3, 79.2),
}
# These bands are the methods' defaults.
_BRANCHES = {
    "cnn1": ("7-13 Hz", (73.7, 89.1)),
    "cnn2": ("13-31 Hz", (71.3, 88.6)),
    "cnn3": ("7-31 Hz", (70.4, 90.2)),
    "cnn4": ("0-40 Hz", (72.8, 92.8)),
    "cnn5": ("0-40 Hz", (67.0, 86.4)),
}
_TABLE_3_KERNELS = (30, 22, 15, 10, 10)
_WITHIN_BY_SUBJECT = {
    "deep": (86.56, 62.29, 89.86, 65.61, 55.19, 48.47, 86.07, 78.41, 76.05),
    "mcnn": (90.21, 63.4, 89.35, 71.16, 62.82, 47.66, 90.86, 83.72, 82.32),
    "ccnn": (87.14, 63.1, 86.76, 68.29, 63.61, 48.32, 87.73, 80.17, 78.83),
}
_ACROSS_BY_SUBJECT = {
    "deep": (47.06, 31.22, 41.02, 33.19, 41.57, 34.71, 43.09, 46.01, 51.78),
    "mcnn": (51.91, 38.06, 43.34, 35.81, 41.50, 31.11, 48.09, 45.01, 51.29),
    "ccnn": (62.07, 42.44, 63.12, 52.09, 49.96, 37.16, 62.54, 59.32, 69.43),
}
_RECALLS = {
    "mcnn": (81.71, 82.07, 67.23, 72.09),
    "ccnn": (77.52, 78.75, 66.69, 71.81),
    "deep": (78.01, 79.23, 68.52, 65.12),
}


def _job(model: str, dataset: Dataset = BCIIV2A, across: bool = False, **fields: Any) -> Job:
    within = "sessions_both" if dataset == BCIIV2A else "sessions"
    pretraining = _HGD if dataset == BCIIV2A and "cnn" in model else None
    return claims.job(dataset, model, "cross_subject" if across else within, pretraining, **fields)


def _on_both(label: str, model: str, figures: tuple[float, float | None], **fields: Any) -> list[Claim]:
    return [
        Claim(f"{label} on {dataset.name}", figure / 100, _job(model, dataset, **fields))
        for dataset, figure in zip((BCIIV2A, _HGD), figures, strict=True)
        if figure is not None
    ]


def _overall(figures: Mapping[str, tuple[float, float | None]], across: bool) -> list[Claim]:
    return [claim for model, own in figures.items() for claim in _on_both(model, model, own, across=across)]


def _by_subject(figures: Mapping[str, tuple[float, ...]], across: bool) -> list[Claim]:
    return [
        Claim(
            f"{model}, subject {subject}",
            figure / 100,
            _job(model, across=across),
            claims.of_subject(subject),
        )
        for model, own in figures.items()
        for subject, figure in zip(BCIIV2A.subjects, own, strict=True)
    ]


def _branches() -> list[Claim]:
    settings = {"first_kernels": _TABLE_3_KERNELS}
    return [
        claim
        for model, (band, figures) in _BRANCHES.items()
        for claim in _on_both(f"{model} ({band})", model, figures, settings=settings)
    ]


_TESTS = [
    Claim(
        f"{model} above deep", published, _job(model), partial(wilcoxon, alternative="greater"), _job("deep")
    )
    for model, published in (("mcnn", "<0.05"), ("ccnn", "not significant"))
]
_FUSIONS = [
    *(
        Claim(f"{model} of CNN-{', '.join(map(str, some))}", None, _job(model, settings={"branches": some}))
        for size in (2, 3)
        for some in combinations((1, 2, 3, 4), size)
        for model in ("mcnn", "ccnn")
    ),
    Claim("mcnn of all four", 0.757, _job("mcnn")),
    Claim("ccnn of all four", 0.738, _job("ccnn")),
]
_CLASSES = [
    Claim(f"{model}, {name}", figure / 100, _job(model), claims.of_class("recall", name))
    for model, own in _RECALLS.items()
    for name, figure in zip(("left_hand", "right_hand", "feet", "tongue"), own, strict=True)
]

AMIN = Paper(
    "Amin et al. 2019: multi-layer CNN feature fusion",
    [
        PaperTable("2", "Table 2: within subjects", _overall(_WITHIN, across=False)),
        PaperTable("wilcoxon", "One-sided Wilcoxon tests on 2a, uncorrected", _TESTS, style="p"),
        PaperTable("3", "Table 3: each CNN alone, on its band", _branches()),
        PaperTable(
            "4",
            "Table 4: fusions on 2a",
            _FUSIONS,
            "The paper's six partial fusions score 69.7% to 74.5%. We run every pair and triple.",
        ),
        PaperTable(
            "5", "Table 5: within each subject", _by_subject(_WITHIN_BY_SUBJECT, False), of_subjects=True
        ),
        PaperTable("6", "Tables 6 to 8: the confusion matrices' diagonals", _CLASSES),
        PaperTable("9", "Table 9: across subjects", _overall(_ACROSS, across=True)),
        PaperTable(
            "10",
            "Table 10: each held-out subject",
            _by_subject(_ACROSS_BY_SUBJECT, True),
            "The paper's figures for mcnn average 42.9%, where it prints 42.1%.",
            of_subjects=True,
        ),
    ],
    "The public HGD has 14 subjects where the paper has 20. "
    "The paper's rows for Tabar, Sakhavi and its authors' earlier network are not run.",
)
