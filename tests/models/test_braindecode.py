"""With the same weights, the baselines compute what braindecode's do."""

import functools

import jax
import numpy as np
import pytest
from flax.traverse_util import flatten_dict

from eegfuse.models.atcnet import ATCNet
from eegfuse.models.convnets import DeepConvNet, ShallowConvNet
from eegfuse.models.eegnet import EEGNet
from tests.layers.test_layers import assert_close, noise, quick_jit
from tests.models.test_models import random_variables, step

torch = pytest.importorskip("torch")
pytest.importorskip("braindecode")
peers = pytest.importorskip("benchmarks.peers")

NORM_NAMES = {"scale": "weight", "bias": "bias", "mean": "running_mean", "var": "running_var"}


def norm(ours, path, name, part=slice(None)):
    present = [leaf for leaf in NORM_NAMES if f"{path}/{leaf}" in ours]
    return {f"{name}.{NORM_NAMES[leaf]}": ours[f"{path}/{leaf}"][part] for leaf in present}


def classifier(ours, name, maps):
    """Our features run over time, then maps; PyTorch's over maps, then time."""
    kernel = ours["classifier/kernel"]
    return {
        f"{name}.weight": kernel.reshape(-1, maps, kernel.shape[1]).T,
        f"{name}.bias": ours["classifier/bias"],
    }


def split_conv(ours):
    return {
        "conv_time_spat.conv_time.weight": ours["stem/temporal"].T,
        "conv_time_spat.conv_time.bias": ours["stem/bias"],
        "conv_time_spat.conv_spat.weight": ours["stem/spatial"].T,
    }


def eegnet(ours):
    return {
        "conv_temporal.weight": ours["branch/stem/temporal"].T,
        "conv_spatial.weight": ours["branch/stem/spatial"].T,
        "conv_separable_depth.weight": ours["branch/depthwise"].T,
        "conv_separable_point.weight": ours["branch/pointwise"].T,
        **norm(ours, "branch/stem/temporal_norm", "bnorm_temporal"),
        **norm(ours, "branch/stem/mixed_norm", "bnorm_1"),
        **norm(ours, "branch/separable_norm", "bnorm_2"),
        **classifier(ours, "final_layer.linearconstraint", 16),
    }


def shallow(ours):
    return (
        split_conv(ours) | norm(ours, "norm", "bnorm") | classifier(ours, "final_layer.conv_classifier", 40)
    )


def deep(ours):
    theirs = (
        split_conv(ours) | norm(ours, "norm1", "bnorm") | classifier(ours, "final_layer.conv_classifier", 200)
    )
    for n in (2, 3, 4):
        theirs |= {f"conv_{n}.weight": ours[f"conv{n}/kernel"].T} | norm(ours, f"norm{n}", f"bnorm_{n}")
    return theirs


def atcnet_window(ours, window):
    def dense(path, name, columns=slice(None)):
        kernel, bias = ours[f"{path}/kernel"][window], ours[f"{path}/bias"][window]
        return {f"{name}.weight": kernel[:, columns].T, f"{name}.bias": bias[columns]}

    attention = f"attention_blocks.{window}"
    theirs = dense("classifier", f"final_layer.{window}") | norm(ours, "attention", f"{attention}.ln", window)
    theirs |= dense("attention/output", f"{attention}.mha.fc_o")
    for n, part in enumerate("qkv"):
        theirs |= dense("attention/query_key_value", f"{attention}.mha.fc_{part}", slice(16 * n, 16 * n + 16))
    for block, layer in np.ndindex(2, 2):
        path, name = f"tcn{block + 1}{'ab'[layer]}", f"temporal_conv_nets.{window}.{block}"
        conv = f"{name}.conv{layer + 1}"
        theirs |= dense(f"{path}/conv", conv)
        theirs[f"{conv}.weight"] = theirs[f"{conv}.weight"].reshape(32, 4, 32).swapaxes(1, 2)
        theirs |= norm(ours, f"{path}/norm", f"{name}.bn{layer + 1}", slice(32 * window, 32 * window + 32))
    return theirs


def atcnet(ours):
    theirs = {
        "conv_block.conv1.weight": ours["stem/temporal"].T,
        "conv_block.conv2.weight": ours["stem/spatial"].T,
        "conv_block.conv3.weight": ours["conv/kernel"].T,
        **norm(ours, "stem/temporal_norm", "conv_block.bn1"),
        **norm(ours, "stem/mixed_norm", "conv_block.bn2"),
        **norm(ours, "norm", "conv_block.bn3"),
    }
    for window in range(5):
        theirs |= atcnet_window(ours, window)
    return theirs


def in_their_layout(rename, *trees):
    ours = {path: np.asarray(leaf) for tree in trees for path, leaf in flatten_dict(tree, sep="/").items()}
    return {name: leaf.ravel() for name, leaf in rename(ours).items()}


def plain_peer(name, shape):
    """Without dropout, with our momentum, and with max-norm out of the forward pass: we project instead."""
    peer = peers.build(name, shape, classes=4, dropout=0.0).double()
    for module in list(peer.modules()):
        if torch.nn.utils.parametrize.is_parametrized(module):
            torch.nn.utils.parametrize.remove_parametrizations(module, "weight", leave_parametrized=False)
        if isinstance(module, torch.nn.Dropout | torch.nn.Dropout2d):
            module.p = 0.0
        if hasattr(module, "momentum"):
            module.momentum = 0.1
    return peer


@pytest.mark.filterwarnings("ignore:Using padding='same'")
@pytest.mark.parametrize(
    ("model", "rename", "shape"),
    [
        (EEGNet(4), eegnet, (22, 1000)),
        (ShallowConvNet(4), shallow, (9, 640)),
        (DeepConvNet(4), deep, (22, 640)),
        (ATCNet(4), atcnet, (5, 640)),
    ],
    ids=["eegnet", "shallow", "deep", "atcnet"],
)
def test_logits_gradients_and_statistics_match_braindecode(model, rename, shape):
    signal, peer = noise(4, *shape), plain_peer(rename.__name__, shape)
    variables = random_variables(model, signal)
    count = sum(leaf.size for leaf in jax.tree.leaves(variables["params"]))
    assert count == sum(leaf.numel() for leaf in peer.parameters())
    state, weights = peer.state_dict(), in_their_layout(rename, *variables.values())
    assert set(weights) == {name for name in state if "num_batches" not in name}
    for name, values in weights.items():
        state[name].copy_(torch.tensor(values).reshape(state[name].shape))

    ours = quick_jit(functools.partial(step, model))(variables, signal)
    tensor = torch.tensor(signal, dtype=torch.float64, requires_grad=True)
    assert_close(ours["prediction"].logits, peer.eval()(tensor).detach().numpy())
    logits = peer.train()(tensor)
    (logits * torch.tensor(noise(*logits.shape))).sum().backward()
    assert_close(ours["logits"], logits.detach().numpy())
    assert_close(ours["gradients"][1], tensor.grad.numpy())
    theirs = state | {name: leaf.grad for name, leaf in peer.named_parameters()}
    expected = {name: theirs[name].numpy().ravel() for name in weights}
    assert_close(in_their_layout(rename, ours["gradients"][0], ours["batch_stats"]), expected)
