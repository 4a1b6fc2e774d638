import mne
import numpy as np
import pytest

from eegfuse.data.channels import mirrored, select_channels, standard_name
from eegfuse.errors import InputError


@pytest.fixture(scope="module")
def montage():
    name = next(name for name in mne.channels.get_builtin_montages() if name.endswith("1005"))
    return mne.channels.make_standard_montage(name).get_positions()["ch_pos"]


def test_every_10_05_name_is_recovered_from_any_spelling(montage):
    for name in montage:
        for form in ("{}", "{}..", "EEG {}-REF", "EEG.{}", " eeg:{} ", "RAW_{}", "{}-A2", "{} (uV)"):
            assert (
                standard_name(form.format(name.upper())) == standard_name(form.format(name.lower())) == name
            )


@pytest.mark.parametrize("name", ["Channel 1", "EEG-0", "Fpz-Cz", "CQ.AF3", "az", "C11"])
def test_other_names_are_only_trimmed(name):
    assert standard_name(f" {name} ") == name


def test_selection_keeps_the_order_wanted_and_expands_sets():
    available = ["Fp1.", "C4..", "T3", "Cz..", "Fc3.", "Channel 9"]
    assert select_channels(available, ["CZ", "channel 9", "T7", "c4", "Cz"]) == [3, 5, 2, 1]
    assert select_channels(available, ["motor", "eyes"]) == [4, 3, 1, 0]
    assert select_channels(available, ["all"]) == list(range(6))


@pytest.mark.parametrize(
    ("wanted", "message"),
    [(["C3", "Oz"], "no channel Oz"), (["eyes"], "eyes"), (["emotiv"], "AF3"), ([], "No")],
)
def test_selection_names_what_is_missing(wanted, message):
    with pytest.raises(InputError, match=message):
        select_channels(["C3", "C4"], wanted)


def test_mirroring_reflects_the_electrodes_positions(montage):
    names = [name for name in montage if name not in ("T3", "T4", "T5", "T6")]
    positions = np.array([montage[name] for name in names])
    np.testing.assert_allclose(positions[mirrored(names)], positions * [-1, 1, 1], atol=0.008)


@pytest.mark.parametrize(("names", "message"), [(["C3", "Cz"], "C4"), (["C3", "C4", "Ch 1"], "Ch 1")])
def test_mirroring_refuses_what_has_no_partner(names, message):
    with pytest.raises(InputError, match=message):
        mirrored(names)
