"""What stands beside a score of `anycap`: the electrodes that it used, and the people whom it had seen."""

import numpy as np

from eegfuse.data.notes import listing
from eegfuse.methods.anycap import AnyCap
from eegfuse.runs.planning import Plan


def seen_subjects(plan: Plan) -> list[str]:
    """The test subjects whom its pretrained weights, or a member's, were trained on."""
    trials, seen = plan.trials.outline.trials, set[str]()
    for part in plan.with_members():
        if isinstance(method := part.experiment.method(), AnyCap):  # it may have only some of the folds
            tested = trials.subjects[np.concatenate([fold.test for fold in part.fits.values()])]
            seen |= set(method.has_seen(plan.corpus, trials.subject_names)) & set(tested.tolist())
    return [name for name in trials.subject_names if name in seen]


def caveats(plan: Plan) -> list[str]:
    if not isinstance(method := plan.experiment.method(), AnyCap):
        return []
    texts = [
        f"anycap used the electrodes {', '.join(plan.trials.layout.channels)}, with the weights "
        f"{method.weights_file} ({method.pretrained.digest})."
    ]
    if seen := seen_subjects(plan):
        texts.append(
            f"LEAK: the weights of anycap were trained on subject {listing(seen)}, so this score says "
            "nothing about new people. Test on other subjects."
        )
    return texts
