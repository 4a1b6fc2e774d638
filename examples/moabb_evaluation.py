"""A MOABB evaluation.

`EEGFuseClassifier` is a scikit-learn estimator, so MOABB evaluates it like any pipeline. This needs the extra
`moabb`. The dataset is simulated: for real EEG, use one such as `moabb.datasets.BNCI2014_001()` instead.
"""

import mne
from moabb.datasets.fake import FakeDataset
from moabb.evaluations import CrossSessionEvaluation
from moabb.paradigms import LeftRightImagery
from sklearn.pipeline import make_pipeline

import eegfuse
import eegfuse_datasets

CLASSES = ["left_hand", "right_hand"]


class SimulatedDataset(FakeDataset):
    """The first run of each of the demo's two sessions."""

    def _get_single_subject_data(self, subject: int) -> dict[str, dict[str, mne.io.Raw]]:
        sessions = {}
        for run in eegfuse_datasets.load("demo", subjects=[str(subject)]).read():
            if run.session not in sessions:
                raw = mne.io.RawArray(
                    run.signal * 1e-6, mne.create_info(list(run.channels), run.sfreq, "eeg")
                )
                cues = [event for event in run.events if event.name in CLASSES]
                onsets, names = [cue.sample / run.sfreq for cue in cues], [cue.name for cue in cues]
                sessions[run.session] = {"0": raw.set_annotations(mne.Annotations(onsets, 0, names))}
        return {str(number): runs for number, runs in enumerate(sessions.values())}


mne.set_log_level("ERROR")
dataset = SimulatedDataset(CLASSES, n_sessions=2, n_runs=1, n_subjects=1)
paradigm = LeftRightImagery(tmax=3, channels=["C3", "Cz", "C4"])
# With return_epochs, the estimator learns the rate and the channel names from the data.
evaluation = CrossSessionEvaluation(paradigm, [dataset], return_epochs=True, overwrite=True, hdf5_path=".")
results = evaluation.process({"fbcsp": make_pipeline(eegfuse.EEGFuseClassifier("fbcsp"))})

print("Simulated data. The score is the area under the ROC curve, where chance is 0.5.")
print(results[["pipeline", "subject", "session", "score"]].to_string(index=False))
