"""Each setting of each kind of method changes the fit, or the user is told that it does nothing.

No network is trained. A fit counts as changed if anything differs that goes into it: its trials, what is
fitted on the host, its stages, the traced program of a model, or a traced setting that its steps read.
"""

import re
from contextlib import suppress
from dataclasses import replace
from functools import cache, cached_property
from typing import Literal, get_args, get_origin

import jax
import numpy as np
import pytest
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.ensemble import RandomForestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import eegfuse
from eegfuse import InputError
from eegfuse.data.recording import Corpus, Event, Recording
from eegfuse.data.trials import Layout
from eegfuse.evaluation.experiment import Experiment, data_for
from eegfuse.evaluation.trial_cache import cached_trials
from eegfuse.methods.own import resolve
from eegfuse.runs.planning import Planner
from eegfuse.runs.workspace import Workspace
from eegfuse.training import digests, fit
from eegfuse.training.lanes import Lane, lane_inputs
from tests.methods.test_contract import SHRUNKEN
from tests.test_stored_runs import NormalisedPower, log_variance
from tests.toys import Tiny, corpus_of, recordings_of

SFREQ = 128
CHANNELS = ("C3", "C4", "FC3", "FC4", "Cz", "Pz", "Oz")


def session(number):
    """Unequal classes, a flat electrode and a burst, so that the settings for those have work to do."""
    random = np.random.default_rng(number)
    signal = random.normal(0, 10, (len(CHANNELS), 38 * SFREQ))
    signal[6], signal[0, 600:640] = 0, 900
    events = [Event((3 * n + 2) * SFREQ, "right" if n % 3 else "left") for n in range(12)]
    return Recording(signal, SFREQ, CHANNELS, tuple(events), session=str(number))


SESSIONS = [session(1), session(2)]
CORPUS = Corpus("spoilt", lambda: iter(SESSIONS), ("left", "right"), (0.0, 2.0), "sessions", simulated=True)


def estimator(last):
    return resolve(
        make_pipeline(FunctionTransformer(lambda x: log_variance(x + np.arange(x.shape[2]))), last)
    )


# The other networks are built as eegnet or shallow is, from sizes that go straight to their module.
BUILT_IN = (
    "eegfuse",
    "lda",
    "fbcsp",
    "eegnet",
    "shallow",
    "cnn2",
    "ccnn",
    "rms_tree",
    "dae_cnn",
    "cnn_lstm_fusion",
)
# With a part switched on or off, other settings have work to do.
SWITCHED = [
    ("eegfuse", "without slow waves", {"slow_rate": 0}),
    ("eegfuse", "without rhythms", {"bands": ()}),
    ("cnn2", "untied", {"tie_dense": False}),
    ("mcnn", "without a joint stage", {"joint_epochs": 0}),
    ("shallow", "on crops", {"crop": 200, "patience": 2}),
    ("dae_cnn", "alone", {"vae": False, "dae": False, "dwt": False}),
]
KINDS = {
    **{name: Experiment(name, SHRUNKEN.get(name, {})) for name in BUILT_IN},
    **{
        f"{name} {key}": Experiment(name, SHRUNKEN.get(name, {}) | changes) for name, key, changes in SWITCHED
    },
    "own": Experiment(eegfuse.FlaxMethod(module=NormalisedPower)),
    "forest": Experiment(estimator(RandomForestClassifier(3))),
    "discriminant": Experiment(estimator(LinearDiscriminantAnalysis())),
}
QUICK = ("eegfuse", "lda", "fbcsp", "shallow", "own", "forest", "discriminant")
# Where a step from the present value would be refused or too small to matter.
OTHER_VALUES = {
    "resample": 100.0, "resample_above": 100.0, "highpass": 3.0, "lowpass": 27.0, "notch": 20.0,
    "epoch_steps": 50, "patience": 3, "wavelet": "db2", "dwt_from": 16.0, "sampled_trials": 32, "selected": 1,
    "bands": (8.0, 30.0), "branches": (1, 3), "rhythm_readouts": ("ridge",), "slow_rate": 10.0,
    "hop": 0.25, "split_below": 2, "untied_epochs": 3,
}  # fmt: skip


def other_values(name, value, kind):
    """In the order to try them."""
    if name in OTHER_VALUES:
        return [OTHER_VALUES[name]]
    if get_origin(kind) is Literal:
        return [choice for choice in reversed(get_args(kind)) if choice != value]
    if isinstance(value, bool | str):
        return [not value]
    if isinstance(value, tuple):
        return [tuple(item + 1 for item in value), tuple(2 * item for item in value)]
    if isinstance(value, int):
        return [value + 1, 2 * value, value // 2] if value else [2, 200]
    return [0.7 * value or 0.2]


@cache
def trials_after(preprocessing):
    return cached_trials(CORPUS, preprocessing, None)


def as_bytes(tree):
    return [np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(tree)]


def described(value):
    return re.sub(r" at 0x\w+", "", repr(value))


class Planned:
    """What goes into the fit of one experiment on all trials."""

    def __init__(self, experiment):
        self.method = method = experiment.method().for_signal(CORPUS.read)
        self.on_epochs = experiment.method().for_signal(None).moving_standardisation
        wanted = method.preprocessing(experiment.channels, CORPUS.window)
        trials, _, self.layout, self.inputs, _ = data_for(experiment, trials_after(wanted), wanted)
        self.lane = Lane.of(trials, "all", 0, *[np.arange(len(trials))] * 2)
        self.stages = method.stages(self.layout)

    def on_the_host(self):
        method, lane = self.method, self.lane
        if method.on_host:
            return as_bytes(method.learn(self.inputs, lane.labels, 0, 2)(self.inputs))
        return as_bytes(method.calibrate(self.inputs, lane.labels, self.layout))

    def procedure(self):
        """Without the models, whose programs are compared instead."""
        method, lane = self.method, lane_inputs(self.lane, self.method)
        if not self.stages:
            return described(method.solver(self.layout)), bool(method.summariser(self.layout, 100))
        holds_out = any(stage.stop.patience or stage.trials != "all" for stage in self.stages)
        bare = [replace(stage, model=None, enter=None, leave=None, frozen=None) for stage in self.stages]
        return described(bare), as_bytes(lane.seed), holds_out and lane.n_train

    def model(self):
        return None if self.method.on_host else self.method.model(self.layout)

    @cached_property
    def program(self):
        def applied(key, inputs):
            return self.model().init_with_output(key, inputs, train=True, dropout=0.5)

        return digests.of_function(applied, *digests.key_and_trials(self.inputs.shape[1:]))

    def settings_read(self):
        """The traced settings that some operation of its training takes."""
        if not self.stages:
            return set()
        method, lane = self.method, lane_inputs(self.lane, self.method)

        def train(settings):
            first = method.initial(self.layout, jax.random.key(0), self.inputs.shape[1:], settings)
            own = jax.tree.map(jax.numpy.asarray, (lane._replace(settings=settings), self.inputs))
            return fit.fit(self.model(), self.stages, first, *own)

        program = jax.make_jaxpr(train)(lane.settings).jaxpr
        used = {id(variable) for equation in program.eqns for variable in equation.invars}
        return {name for name, x in zip(sorted(lane.settings), program.invars, strict=True) if id(x) in used}


def differ(before, after):
    return (
        as_bytes(before.inputs) != as_bytes(after.inputs)
        or before.on_epochs != after.on_epochs
        or before.procedure() != after.procedure()
        or before.on_the_host() != after.on_the_host()
        or (
            before.program != after.program
            if before.model() != after.model()
            else [stage.model for stage in before.stages] != [stage.model for stage in after.stages]
        )
    )


@pytest.mark.parametrize(
    "kind", [pytest.param(x, marks=[] if x in QUICK else pytest.mark.slow) for x in KINDS]
)
def test_each_setting_changes_the_fit_or_is_said_to_do_nothing(kind):
    base = KINDS[kind].completed_by(CORPUS)
    before, faults = Planned(base), {}
    read, values = before.settings_read(), before.method.settings()
    for name, setting_type in before.method.setting_types().items():
        if (
            before.method.on_host and name in before.method.own_arguments()
        ):  # scikit-learn gets them as they are
            continue
        for value in other_values(name, values[name], setting_type):
            experiment = replace(base, settings={**base.settings, name: value})
            try:
                after = Planned(experiment)
                is_told = any(f" {name} does nothing" in x for x in experiment.idle_settings(after.layout))
                changes = name in read or differ(before, after)
            except InputError:  # the user is told, but another value may be taken
                continue
            if not (changes or is_told):
                faults[name] = "silently does nothing"
            elif changes and is_told and not before.method.solver(before.layout):  # it also holds unused ones
                faults[name] = "is said to do nothing, but does"
            break
    assert not faults


def test_each_setting_of_a_fusion_reaches_a_member_or_their_weights():
    base = Experiment("lda+shallow")
    values, members = base.method().settings(), base.members()
    for name, setting_type in base.method().setting_types().items():
        if name in ("weights", "shares"):
            continue
        owner, _, plain = name.rpartition(".")
        owners = {owner} if owner else {x for x in members if f"{x}.{plain}" in values}
        for value in other_values(plain, values[f"{min(owners)}.{plain}"], setting_type):
            with suppress(InputError):
                changed = replace(base, settings={name: value}).members()
                now = {x: changed[x].method().settings().get(plain) for x in members}
                assert now == {x: value if x in owners else values.get(f"{x}.{plain}") for x in members}
    assert replace(base, settings={"shares": (3, 1)}).method().fixed_weights.tolist() == [0.75, 0.25]


@pytest.mark.parametrize(
    ("model", "settings", "options"),
    [
        ("eegfuse", {"prior_trials": 5}, {"pretrain": "others"}),
        ("eegfuse", {"filter_order": 2}, {"band": (8, 30)}),
        ("eegnet", {"fine_tuning": 0.5}, {"pretrain": "pooled"}),
    ],
)
def test_a_setting_that_waits_for_a_flag_is_said_to_do_nothing_only_without_it(model, settings, options):
    layout = Layout(CHANNELS, SFREQ, 256, CORPUS.classes)
    assert len(Experiment(model, settings).idle_settings(layout)) == 1
    assert not Experiment(model, settings, **options).idle_settings(layout)


def test_mirroring_that_was_asked_for_and_cannot_be_is_said_to_do_nothing():
    layout, asked = Layout(CHANNELS, SFREQ, 256, ("0", "1")), Experiment("eegfuse", {"mirror": True})
    assert "mirror does nothing" in asked.idle_settings(layout)[0]
    assert not asked.idle_settings(replace(layout, classes=CORPUS.classes))
    assert not Experiment("eegfuse").idle_settings(layout)


@pytest.mark.parametrize("pretrain", ["pooled", "others"])
def test_each_setting_reaches_the_pretraining_whatever_was_planned_before(pretrain, tmp_path):
    corpus, planner = corpus_of(recordings_of((8, 8))), Planner(Workspace(memory={}))
    changes = {"learning_rate": 0.5, "dropout": 0.3, "weight_decay": 0.2, "epochs": 3, "random_stream": 1}
    for settings in ({}, *({name: value} for name, value in changes.items())):
        experiment = Experiment(Tiny(), settings, pretrain=pretrain)
        for earlier in (
            planned.earlier for planned in planner.plan(experiment, corpus, tmp_path, corpus).fits
        ):
            assert earlier.method == experiment.method()
            assert earlier.lane.settings == experiment.method().traced_settings()
