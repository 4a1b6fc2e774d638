"""What is drawn on the device: orders, crops, partners and augmentations."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from eegfuse.data.trials import Layout
from eegfuse.errors import InputError
from eegfuse.training.augmentation import Mirror
from eegfuse.training.method import Method
from eegfuse.training.pool import Pool
from eegfuse.training.sampling import Sampler, draw_partners
from eegfuse.training.validation import stratified_share, traced_share

KEY = jax.random.key(0)
COUNT, BATCH = 12, 600
LAYOUT = Layout(("C3", "Cz", "C4"), 1.0, 20, ("Left_hand", "right_hand", "feet"))
# A sample's value spells its place: 1000 * trial + 100 * channel + time + 1.
SOURCE = (1000 * np.arange(16)[:, None, None] + 100 * np.arange(3)[:, None] + np.arange(1, 21)).astype("f")
LABELS = np.arange(16) % 3
POSITIONS = np.arange(BATCH) % COUNT
PLAIN = SOURCE[POSITIONS]
ONE_HOT = np.eye(3)[LABELS[POSITIONS]]


def pool(labels=LABELS, groups=LABELS, count=COUNT):
    return Pool(jnp.asarray(SOURCE), np.arange(len(labels)), labels, groups, np.int32(count))


def draw(**settings):
    method = Method(batch_size=BATCH, **{k: settings.pop(k) for k in vars(Method()) if k in settings})
    sampler = replace(method.stage("", None, LAYOUT).sampler, **settings)
    return jax.device_get(jax.jit(sampler.draw)(KEY, pool(), POSITIONS, method.traced_settings()))


def test_an_epoch_visits_every_trial_once_in_an_order_that_padding_does_not_change():
    shuffled = jax.jit(Pool.shuffled)
    order = shuffled(pool(), KEY)[:COUNT].tolist()
    assert order != sorted(order) == list(range(COUNT))
    assert shuffled(pool(np.zeros(48, int)), KEY)[:COUNT].tolist() == order
    assert shuffled(pool(), jax.random.key(1))[:COUNT].tolist() != order


def test_without_augmentation_a_batch_is_its_trials():
    batch = draw()
    np.testing.assert_array_equal(batch.inputs, PLAIN)
    np.testing.assert_array_equal(batch.targets, ONE_HOT)


@pytest.mark.parametrize(("stride", "offsets"), [(1, range(13)), (4, range(0, 13, 4))])
def test_crops_start_anywhere_on_their_grid_and_partners_share_the_offset(stride, offsets):
    batch = draw(crop=8, crop_stride=stride, partners=True)
    starts = (batch.inputs[:, 0, 0] % 100 - 1).astype(int)
    assert set(starts) == set(offsets)
    np.testing.assert_array_equal(batch.inputs, PLAIN[..., :8] + starts[:, None, None])
    np.testing.assert_array_equal(batch.partners % 1000, batch.inputs % 1000)
    assert (batch.partners // 1000 != batch.inputs // 1000).all()


@pytest.mark.parametrize("crop", [8, None])
def test_a_margin_is_the_trial_around_the_crop_and_zeros_beyond_it(crop):
    inputs, padded = draw(crop=crop, margin=3).inputs, np.pad(PLAIN, ((0, 0), (0, 0), (3, 3)))
    np.testing.assert_array_equal(inputs[..., 3:-3], draw(crop=crop).inputs)
    starts = (inputs[:, 0, 3] % 100 - 1).astype(int)
    expected = [x[:, at : at + (crop or 20) + 6] for x, at in zip(padded, starts, strict=True)]
    np.testing.assert_array_equal(inputs, expected)


def test_an_epoch_has_its_least_steps_however_few_the_trials():
    sampler = Sampler(LAYOUT, 16, least_steps=20)
    assert [int(sampler.steps(np.int32(count))) for count in (10, 320, 5000)] == [20, 20, 313]


def test_label_smoothing_spreads_its_share_over_the_classes():
    np.testing.assert_allclose(draw(label_smoothing=0.3).targets, 0.7 * ONE_HOT + 0.1, atol=1e-6)


def test_partners_are_all_and_only_those_that_a_plain_search_allows():
    partners_of = jax.jit(draw_partners)
    for seed in range(40):
        rng = np.random.default_rng(seed)
        count = rng.integers(1, 13)
        labels, groups = rng.integers(0, 3, 16), rng.integers(0, rng.integers(1, 4), 16)
        positions = np.arange(4000) % count
        partners = np.asarray(partners_of(KEY, pool(labels, groups, count), positions))
        for trial in range(count):
            alike = {other for other in range(count) if labels[other] == labels[trial]}
            foreign = {other for other in alike if groups[other] != groups[trial]}
            assert set(partners[positions == trial]) == (foreign or alike - {trial} or {trial})


def test_recombination_joins_segments_of_one_class_in_their_places():
    batch = draw(recombine=0.5, segments=3)
    donors = (batch.inputs // 1000).astype(int)
    np.testing.assert_array_equal(batch.inputs % 1000, PLAIN % 1000)
    np.testing.assert_array_equal(batch.targets, ONE_HOT)
    assert (LABELS[donors] == LABELS[POSITIONS][:, None, None]).all()
    assert donors.max() == COUNT - 1
    assert (donors == donors[:, :1]).all()
    assert np.flatnonzero(np.diff(donors[:, 0]).any(axis=0)).tolist() == [5, 12]
    assert np.mean((batch.inputs != PLAIN).any(axis=(1, 2))) == pytest.approx(0.5, abs=0.08)


def test_mirroring_swaps_electrodes_and_labels_together():
    batch = draw(mirror=True)
    flipped = batch.inputs[:, 0, 0] != PLAIN[:, 0, 0]
    assert flipped.mean() == pytest.approx(0.5, abs=0.08)
    np.testing.assert_array_equal(batch.inputs, np.where(flipped[:, None, None], PLAIN[:, ::-1], PLAIN))
    np.testing.assert_array_equal(batch.targets, np.where(flipped[:, None], ONE_HOT[:, [1, 0, 2]], ONE_HOT))


@pytest.mark.parametrize("classes", [("769", "770"), ("left_hand", "feet"), ("left_hand", "right_foot")])
def test_mirroring_needs_paired_classes(classes):
    with pytest.raises(InputError, match="left/right pairs"):
        Mirror.of(("C3", "C4"), classes)


def test_a_shift_moves_whole_trials_either_way_and_fills_with_zeros():
    inputs = draw(shift=2).inputs
    shifts = (inputs[:, 0, 10] - PLAIN[:, 0, 10]).astype(int)
    assert set(shifts) == {-2, -1, 0, 1, 2}
    padded = np.pad(PLAIN, ((0, 0), (0, 0), (2, 2)))
    np.testing.assert_array_equal(
        inputs, [x[:, 2 + by : 22 + by] for x, by in zip(padded, shifts, strict=True)]
    )


def test_channel_dropout_silences_whole_channels():
    inputs = draw(channel_dropout=0.25).inputs
    kept = inputs[..., :1] > 0
    np.testing.assert_array_equal(inputs, PLAIN * kept)
    assert kept.mean() == pytest.approx(0.75, abs=0.04)
    assert (kept != kept[:, :1]).any()


@pytest.mark.slow
def test_mixup_mixes_signals_and_labels_in_the_same_proportion():
    batch = draw(mixup=0.4)
    share = (batch.targets * ONE_HOT).sum(axis=1)[:, None]
    np.testing.assert_allclose(
        batch.targets, share * ONE_HOT + (1 - share) * np.roll(ONE_HOT, 1, 0), atol=1e-6
    )
    expected = share[..., None] * PLAIN + (1 - share[..., None]) * np.roll(PLAIN, 1, 0)
    np.testing.assert_allclose(batch.inputs, expected, atol=0.01)
    assert share.var() == pytest.approx(1 / (4 * (2 * 0.4 + 1)), rel=0.15)  # that of Beta(0.4, 0.4)


@pytest.mark.slow
def test_balanced_weights_give_each_class_of_the_lane_an_equal_say():
    labels = np.array([0] * 9 + [1] * 3 + [2] * 4)  # the last four are padding
    sampler = Sampler(LAYOUT, COUNT, balanced=True)
    weights = sampler.draw(KEY, pool(labels), np.arange(COUNT), {}).weights
    np.testing.assert_allclose(weights, [2 / 3] * 9 + [2] * 3, rtol=1e-6)
    assert draw().weights is None


def test_the_traced_validation_split_is_numpys():
    traced = jax.jit(traced_share, static_argnums=(1, 2))
    for case in range(30):
        rng = np.random.default_rng(case)
        labels, seed = rng.integers(0, rng.integers(1, 5), 70), rng.integers(0, 2**32, 2) * (case > 0)
        labels[0] = 4  # a class of one trial, after some that are absent
        expected = stratified_share(labels, 0.3, np.random.default_rng(tuple(seed.tolist())))
        np.testing.assert_array_equal(traced(labels, 6, 0.3, seed.astype(np.uint32)), expected)
