"""From MNE Epochs to a decoder.

Trains on one run's epochs, saves the decoder, and tests it on the next run's. The signal is simulated: for
your own, replace `simulated_raw` with `mne.io.read_raw`.
"""

from itertools import islice

import mne
import numpy as np

import eegfuse
import eegfuse_datasets
from eegfuse.data.recording import Recording


def simulated_raw(run: Recording) -> mne.io.Raw:
    raw = mne.io.RawArray(run.signal * 1e-6, mne.create_info(list(run.channels), run.sfreq, "eeg"))
    onsets = [event.sample / run.sfreq for event in run.events]
    return raw.set_annotations(mne.Annotations(onsets, 0, [event.name for event in run.events]))


def epochs_of(raw: mne.io.Raw) -> mne.Epochs:
    # The decoder filters each epoch itself. The margins take the filter's ringing.
    return mne.Epochs(
        raw, event_id=["left_hand", "right_hand"], tmin=-0.5, tmax=4, baseline=None, preload=True
    )


mne.set_log_level("ERROR")
first_run, second_run = islice(eegfuse_datasets.load("demo", subjects=["1"]).read(), 2)
training, test = epochs_of(simulated_raw(first_run)), epochs_of(simulated_raw(second_run))

# The epochs bring their labels, rate and channel names.
decoder = eegfuse.train(training, model="fbcsp", window=(0.5, 3.5), picks=["C3", "Cz", "C4"])
decoder.save("decoder.npz")

predicted = eegfuse.load("decoder.npz").predict(test)
codes = [test.event_id[name] for name in predicted]
accuracy = np.mean(codes == test.events[:, 2])
print(f"Simulated data: {accuracy:.0%} of {len(test)} new trials are right, where chance is 50%.")
