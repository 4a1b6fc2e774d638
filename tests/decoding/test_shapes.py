"""Trials and labels in the shapes of other libraries."""

import re
from itertools import permutations

import numpy as np
import pytest

from eegfuse import InputError
from eegfuse.decoding import arrays

X = np.random.default_rng(0).normal(0, 10, (24, 3, 128))
Y = np.arange(24) % 2


@pytest.mark.parametrize("axis", [1, 2, 3])
def test_an_image_axis_is_dropped(axis):
    signal, form = arrays.unpack(np.expand_dims(X, axis), 128, None, labels=Y)
    np.testing.assert_array_equal(list(signal), X)
    assert (len(form.channels), form.n_samples) == (3, 128)


@pytest.mark.parametrize("labels", [Y[:, None], Y[None], np.eye(2)[Y], np.eye(2, dtype=bool)[Y].T])
def test_labels_may_be_a_column_a_row_or_one_hot(labels):
    arrays.unpack(X, 128, None, labels=labels)
    classes, ids = arrays.labels_of(X, labels)
    assert (classes.tolist(), ids.tolist()) == ([0, 1], Y.tolist())


def test_the_cells_of_loadmat_are_names():
    cells = np.empty((24, 1), object)
    for row, label in enumerate(Y):
        cells[row, 0] = np.array([["left", "right"][label]])
    assert arrays.labels_of(X, cells)[0].tolist() == ["left", "right"]


@pytest.mark.parametrize(
    ("labels", "message"), [(np.c_[np.arange(24), 0 * Y, Y], "not one-hot"), (Y[:20], r"shape \(24,\)")]
)
def test_other_labels_are_refused(labels, message):
    arrays.unpack(X, 128, None, labels=labels)
    with pytest.raises(InputError, match=message):
        arrays.labels_of(X, labels)


@pytest.mark.parametrize("order", list(permutations(range(3)))[1:])
@pytest.mark.parametrize("shape", [(24, 3, 128), (12, 64, 128), (200, 8, 128)])
@pytest.mark.parametrize("named", [False, True])
def test_the_advice_for_any_order_of_axes_mends_it(order, shape, named):
    trials, channels = np.zeros(shape).transpose(order), [f"E{n}" for n in range(shape[1])] if named else None
    with pytest.raises(InputError) as refusal:
        arrays.unpack(trials, 128, channels, labels=np.arange(shape[0]) % 2)
    method, axes = re.search(r"pass trials\.(\w+)\((.*)\)\.", str(refusal.value)).groups()
    assert getattr(trials, method)(*map(int, axes.split(","))).shape == shape
