"""CSP, wavelets, Parzen densities and voting, against other libraries and plain loops."""

import mne
import numpy as np
import pytest
import pywt
from scipy.stats import gaussian_kde

from eegfuse.errors import InputError
from eegfuse.evaluation.voting import ballots, majority_vote, voted_accuracy
from eegfuse.signal import csp, parzen, wavelets


def mixed_sources(n_classes, n_channels=6):
    """Source k is three times as large in class k. Returns trials, labels and the mixing matrix."""
    random = np.random.default_rng(0)
    labels = np.arange(60) % n_classes
    sources = random.standard_normal((60, n_channels, 200))
    sources[np.arange(60), labels] *= 3
    mixing = random.standard_normal((n_channels, n_channels))
    return mixing @ sources, labels, mixing


def cosines(rows, others):
    return np.abs((rows * others).sum(-1)) / np.linalg.norm(rows, axis=-1) / np.linalg.norm(others, axis=-1)


@pytest.mark.parametrize("n_classes", [2, 3])
def test_csp_equals_mne_for_each_class_against_the_rest(n_classes):
    signal, labels, _ = mixed_sources(n_classes)
    filters = csp.one_against_rest(csp.covariances(signal), labels, n_classes, pairs=2)
    assert len(filters) == {2: 1, 3: 3}[n_classes]
    for label, ours in enumerate(filters):
        with mne.use_log_level("error"):
            theirs = mne.decoding.CSP(4, component_order="alternate").fit(signal, labels != label)
        np.testing.assert_allclose(cosines(ours, theirs.filters_[:4]), 1, atol=1e-5)


def test_csp_recovers_planted_sources_at_unit_power():
    signal, labels, mixing = mixed_sources(2)
    (filters,) = csp.one_against_rest(csp.covariances(signal), labels, 2, pairs=1)
    assert cosines(filters @ mixing, np.eye(6)[:2]).min() > 0.99
    np.testing.assert_allclose(np.square(filters @ signal).mean(axis=(0, 2)), 1)


def test_flat_repeated_and_loud_channels_do_not_change_csp():
    signal, labels, _ = mixed_sources(2)
    awkward = np.concatenate([signal, signal[:, :1], np.zeros_like(signal[:, :1])], axis=1)
    awkward[:, 2] *= 1e4
    plain, robust = (csp.one_against_rest(csp.covariances(x), labels, 2, 2)[0] @ x for x in (signal, awkward))
    np.testing.assert_allclose(np.abs(robust), np.abs(plain), atol=1e-6)


def test_csp_gives_zero_filters_beyond_the_rank_and_for_an_absent_class():
    signal, labels, _ = mixed_sources(2, n_channels=3)
    filters = csp.one_against_rest(csp.covariances(np.tile(signal, (1, 2, 1))), labels, 3, pairs=2)
    assert filters.any(axis=2).tolist() == [[True, True, True, False]] * 2 + [[False] * 4]
    assert not csp.csp(np.zeros((4, 4)), np.zeros((4, 4)), 2).any()


@pytest.mark.parametrize("samples", [256, 333])
def test_packets_equal_those_of_pywavelets_in_order_of_frequency(samples):
    signal = np.random.default_rng(0).standard_normal((2, 3, samples))
    ours = wavelets.wavelet_packets(signal, "db4", 4, list(range(16)))
    nodes = pywt.WaveletPacket(signal[1, 2], "db4", "periodization").get_level(4, order="freq")
    np.testing.assert_allclose(ours[1, 2], [node.data for node in nodes], atol=1e-12)


@pytest.mark.parametrize(("hertz", "place"), [(11, 0), (20, 1), (27, 2)])
def test_a_rhythm_lands_in_the_packet_of_its_frequency(hertz, place):
    packets = wavelets.packets_in_band(250, 4, 7, 30)
    assert packets == [1, 2, 3]
    rhythm = np.sin(2 * np.pi * hertz * np.arange(1000) / 250)
    energies = np.square(wavelets.wavelet_packets(rhythm, "db4", 4, packets)).sum(axis=1)
    assert energies[place] > 0.6 * np.square(rhythm).sum()


@pytest.mark.parametrize("samples", [512, 101])
def test_the_detail_projection_equals_the_sum_of_pywavelets_details(samples):
    signal = np.random.default_rng(0).standard_normal(samples)
    _, *details = pywt.mra(signal, "db4", level=2, transform="dwt", mode="symmetric")
    np.testing.assert_allclose(
        signal @ wavelets.detail_projection(samples, "db4", 2), sum(details), atol=1e-5
    )


def test_the_parzen_density_equals_scipys():
    samples, points = np.random.default_rng(0).gamma(2, size=40), np.linspace(-3, 30, 50)
    expected = gaussian_kde(samples, "silverman").logpdf(points)
    np.testing.assert_allclose(parzen.log_density(samples, points), expected)


@pytest.mark.parametrize(("distance", "bits"), [(0, 0), (2, 0.486), (20, 1)])
def test_mutual_information_of_two_normal_classes(distance, bits):
    """0.486 bits is the capacity of a binary input in Gaussian noise of the same power."""
    own = np.arange(4000) % 2 == 0
    feature = np.random.default_rng(0).standard_normal(4000) + distance * own
    ratios = np.interp(feature, *parzen.log_ratio_table(feature, own, 256))
    assert parzen.mutual_information(ratios, 0.5) == pytest.approx(bits, abs=0.03)


def test_votes_outweigh_confidence_and_confidence_settles_ties():
    assert majority_vote(np.eye(4)[[0, 2, 1, 2, 3]]) == 2  # the paper's example
    rounds = np.array(
        [
            [[0.4, 0.35, 0.25], [0.4, 0.35, 0.25], [0.0, 1.0, 0.0]],
            [[0.5, 0.2, 0.3], [0.2, 0.5, 0.3], [0.1, 0.1, 0.8]],
        ]
    )
    assert majority_vote(rounds).tolist() == [0, 2]
    with pytest.raises(InputError, match=r"\(repetitions, classes\)"):
        majority_vote(np.zeros((0, 2)))


@pytest.mark.parametrize("repetitions", [1, 3, 5])
def test_a_ballot_holds_one_class_and_group_and_no_trial_votes_twice(repetitions):
    random = np.random.default_rng(repetitions)
    labels, groups = random.integers(3, size=100), random.choice(["anna", "ben"], 100)
    rows = ballots(labels, repetitions, groups)
    assert (labels[rows] == labels[rows[:, :1]]).all() and (groups[rows] == groups[rows[:, :1]]).all()
    assert len(np.unique(rows)) == rows.size
    assert len(rows) == (np.bincount(2 * labels + (groups == "ben")) // repetitions).sum()


def test_voted_accuracy_follows_the_binomial_law():
    random = np.random.default_rng(0)
    labels = random.integers(2, size=30_000)
    probabilities = np.eye(2)[np.where(random.random(len(labels)) < 0.7, labels, 1 - labels)]
    accuracies = [voted_accuracy(labels, probabilities, repetitions) for repetitions in (1, 3, 5)]
    assert accuracies == pytest.approx([0.7, 0.784, 0.837], abs=0.015)
    assert np.isnan(voted_accuracy(labels[:4], probabilities[:4], 5))
