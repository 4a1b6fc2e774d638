"""Any branches under any head. All data is simulated."""

import pickle
from functools import partial

import chex
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import eegfuse
from eegfuse import FeatureFusion, FlaxMethod, InputError
from eegfuse.data.trials import Layout
from eegfuse.evaluation.experiment import Experiment, prepare_data
from eegfuse.live.sliding import slide_over
from eegfuse.methods.registry import METHODS
from eegfuse.methods.staged_fusion import StagedFusion
from eegfuse.training import fit
from eegfuse.training.lanes import Lane, lane_inputs
from eegfuse.training.stage import part_of
from tests.api.test_stages import Normed
from tests.layers.test_layers import quick_jit
from tests.toys import CHANNELS, SFREQ, Tiny, corpus_of, recordings_of

RECORDINGS = recordings_of((40,))
CORPUS = corpus_of(RECORDINGS)
LAYOUT = Layout(CHANNELS, SFREQ, 100, ("left", "right"))
SLOWER = FlaxMethod(module=Normed, resample=50, lowpass=20, learning_rate=0.05, batch_size=16, epochs=8)


class Gated(nn.Module):
    n_classes: int
    widths: tuple[int, ...]
    temperature: float = eegfuse.traced(1.0)

    @nn.compact
    def __call__(self, features):
        assert features.shape[1:] == (sum(self.widths),)
        gates = self.param("gates", nn.initializers.ones, (len(self.widths),))
        return (
            nn.Dense(self.n_classes)(features * jnp.repeat(gates, np.array(self.widths))) / self.temperature
        )


def fusion(head=Gated, **settings):
    return FeatureFusion([Tiny(), SLOWER], head, **{"head.learning_rate": 0.03, "head.epochs": 3} | settings)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    path = tmp_path_factory.mktemp("fusion")
    return path, eegfuse.evaluate(CORPUS, model=fusion(causal=True), workdir=path, protocol="sessions")


@pytest.mark.slow
def test_each_branch_is_the_model_that_it_is_alone_and_the_head_learns_from_them(run):
    path, result = run
    fused = eegfuse.load(path).variables
    for name, method in (("Tiny", Tiny()), ("Normed", SLOWER)):
        alone = path.parent / f"{path.name}-{name}"
        eegfuse.evaluate(CORPUS, model=method, settings={"causal": True}, workdir=alone, protocol="sessions")
        own = part_of(fused, (f"branches_{name}",))
        chex.assert_trees_all_close(own, eegfuse.load(alone).variables, atol=1e-4)
    assert result.results["branches"].keys() == {"Tiny", "Normed"}
    assert result.accuracy > 0.8


@pytest.mark.slow
def test_it_is_exported_and_slides_with_each_branchs_own_rate(run, tmp_path):
    path, result = run
    with_source = eegfuse.load(path, model=fusion())
    eegfuse.load(path).save(tmp_path / "fusion.npz")
    exported, second = eegfuse.load(tmp_path / "fusion.npz"), RECORDINGS[1]
    assert [reader.sfreq for reader in exported.readers] == [100, 50]
    # A cue falls on every third half second.
    decisions = slide_over(exported, second.signal, CHANNELS, SFREQ, 0.5, 1)[1::3]
    np.testing.assert_allclose([x.probabilities for x in decisions][:40], result.probabilities, atol=1e-3)
    trials = np.stack([second.signal[:, cue.sample : cue.sample + 100] for cue in second.events])
    for decoder in (with_source, pickle.loads(pickle.dumps(with_source))):
        np.testing.assert_allclose(decoder.predict_proba(trials), exported.predict_proba(trials), atol=1e-4)


@pytest.mark.slow
def test_it_is_explained_pretrained_and_pure(run):
    path, _ = run
    maps = eegfuse.explain(path, CORPUS, model=fusion(), perturbations=32)
    assert maps.by_branch.keys() == {"model", "Tiny", "Normed"}
    barely = fusion(causal=True, learning_rate=1e-9, **{"head.learning_rate": 1e-9})
    first, again = eegfuse.load(path), eegfuse.train(CORPUS, model=barely, pretrain=path)
    chex.assert_trees_all_close(again.variables["params"], first.variables["params"], atol=1e-6)
    f = eegfuse.pure(barely, channels=CHANNELS, sfreq=SFREQ, seconds=1, classes=LAYOUT.classes)
    assert f.prepare(RECORDINGS[0].signal[None, :, :100]).shape == (1, 3, 150)


def test_a_pooled_fusion_plans_short_stages_for_every_part():
    stages = fusion().after_pooling().stages_to_train(LAYOUT)
    assert [(stage.name, stage.stop.epochs) for stage in stages] == [("Tiny", 2), ("Normed", 1), ("head", 1)]


def test_branches_with_one_preprocessing_share_their_trials_and_others_are_aligned_apart():
    def data(model):
        return prepare_data(Experiment(model, align=True), CORPUS)

    three = data(FeatureFusion([Tiny(), SLOWER, Tiny()]))
    assert three.layout.branches == ((100, 0, 100), (50, 100, 150), (100, 0, 100))
    np.testing.assert_array_equal(three.inputs, np.concatenate([data(Tiny()).inputs, data(SLOWER).inputs], 2))
    assert data(FeatureFusion([Tiny(), Normed])).layout == LAYOUT


@pytest.mark.slow
def test_the_joint_stage_moves_every_branch_and_the_head_leaves_them_frozen():
    method = FeatureFusion(
        [Tiny(), Normed], "cross_encoder", joint_epochs=1, epochs=1, cross_encoding_epochs=1
    )
    data, stages = prepare_data(Experiment(method), CORPUS), method.stages(LAYOUT)
    assert [stage.name for stage in stages] == [
        "Tiny",
        "Normed",
        "joint",
        "head.cross_encoding",
        "head.fusion",
    ]
    lane = lane_inputs(Lane.of(data.trials, "fold", 0, np.arange(40), np.arange(40, 80)), method)

    @quick_jit
    def trained(lane, inputs):
        steps = [method.initial(LAYOUT, lane.key(0), (3, 100), lane.settings)]
        for some in (stages[2:3], stages[4:]):
            steps.append(fit.fit(method.model(LAYOUT), some, steps[-1], lane, inputs)[0])
        return steps

    def moved(before, after):
        differs = jax.tree.map(lambda old, new: bool((old != new).any()), before["params"], after["params"])
        return {name for name, tree in differs.items() if any(jax.tree.leaves(tree))}

    start, joined, end = trained(lane, data.inputs)
    assert moved(start, joined) == {"branches_Tiny", "branches_Normed", "joining"}
    assert moved(joined, end) == {"head"}
    chex.assert_trees_all_equal(joined["batch_stats"], end["batch_stats"])


def test_a_setting_goes_to_the_member_that_it_names_or_else_to_all_that_have_it():
    method = FeatureFusion(["eegnet", "eegnet"], lowpass=30, dropout=0.4, **{"head.dropout": "0.1"})
    settings = method.capped(2).settings()
    assert [settings[f"{name}.dropout"] for name in ("eegnet", "eegnet_2", "head")] == [0.4, 0.4, 0.1]
    assert (settings["eegnet_2.lowpass"], settings["head.epochs"]) == (30, 2)
    assert "head.lowpass" not in settings
    assert method.changed({"head.learning_rate": 0.5}).static() == method.static()
    assert [stage.streams for stage in method.static().stages(LAYOUT)][:2] == [(0, 0), (1, 0)]
    assert all(isinstance(METHODS[name], StagedFusion) for name in ("mcnn", "ccnn"))


@pytest.mark.parametrize("name", ["cnn1", "deep", "eegnet_fusion", "dae_cnn", "fbcnet"])
def test_our_networks_are_branches(name):
    method = FeatureFusion([name, Normed], joint_epochs=1, **{"Normed.resample": 100})
    layout = method.preprocessing(CHANNELS, (0, 4)).settled(250).layout(LAYOUT.classes)
    rows = np.arange(16)
    lane = lane_inputs(Lane("fold", 0, rows, rows % 2, rows, rows), method)

    def trained(lane, inputs):
        variables = method.initial(layout, lane.key(0), inputs.shape[1:], lane.settings)
        stages = [stage for stage in method.stages(layout) if stage.name.startswith(name)]
        return variables, fit.fit(method.model(layout), stages, variables, lane, inputs)[0]

    before, after = jax.eval_shape(trained, lane, np.zeros((16, 3, layout.n_columns), np.float32))
    assert before == after


def test_eegnet_fusion_shares_its_program_among_filters_unless_it_draws_signs():
    for signs in (False, True):
        plain = METHODS["eegnet_fusion"].changed({"random_signs": signs})
        assert (plain.changed({"highpass": 7.0}).static() == plain.static()) != signs


class Bare(nn.Module):
    n_classes: int

    @nn.compact
    def __call__(self, signal):
        return nn.Dense(self.n_classes)(signal.var(2))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (partial(FeatureFusion, "eegnet"), "takes a list"),
        (partial(FeatureFusion, ["eegnet", "fbcsp"]), "fbcsp cannot be a branch"),
        (partial(FeatureFusion, ["mcnn"]), "is a fusion already"),
        (partial(FeatureFusion, ["eegnet"], "attention"), "no head 'attention'"),
        (partial(FeatureFusion, ["eegnet"], FlaxMethod(module=Gated, lowpass=9)), "leave lowpass out"),
        (partial(FeatureFusion, ["eegnet"], hiden=3), "Did you mean hidden"),
        (partial(FeatureFusion, [Bare]), "Bare must return its logits and"),
    ],
)
def test_parts_that_cannot_be_fused_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        eegfuse.evaluate(CORPUS, model=make())
