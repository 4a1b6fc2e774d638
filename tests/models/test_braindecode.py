"""With the same weights, the baselines compute what braindecode's do."""

import functools
import re

import jax
import numpy as np
import pytest
from flax.traverse_util import flatten_dict

from eegfuse.models import (
    ATCNet,
    DeepConvNet,
    EEGConformer,
    EEGNet,
    EEGTCNet,
    FBCNet,
    ShallowConvNet,
    TCFormer,
)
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


def layer(ours, path, name):
    """A dense layer or a convolution, whose axes PyTorch has in the opposite order."""
    bias = {f"{name}.bias": ours[f"{path}/bias"]} if f"{path}/bias" in ours else {}
    return {f"{name}.weight": ours[f"{path}/kernel"].T, **bias}


def encoder_layer(ours, number):
    return {path.removeprefix("encoder/"): leaf[number] for path, leaf in ours.items() if "encoder/" in path}


def tcnet(ours):
    theirs = {
        "eegnet_tc.conv1.weight": ours["stem/temporal"].T,
        "eegnet_tc.depthwise_conv.weight": ours["stem/spatial"].T,
        "eegnet_tc.separable_conv_depthwise.weight": ours["depthwise"].T,
        "eegnet_tc.separable_conv_pointwise.weight": ours["pointwise"].T,
        **norm(ours, "stem/temporal_norm", "eegnet_tc.bn1"),
        **norm(ours, "stem/mixed_norm", "eegnet_tc.bn2"),
        **norm(ours, "separable_norm", "eegnet_tc.bn3"),
        **layer(ours, "tcn/shortcut", "tcn_block.downsample"),
        **layer(ours, "classifier", "final_layer"),
    }
    for block, n in np.ndindex(2, 2):
        own, name = f"{block + 1}{'ab'[n]}", f"tcn_block.layers.{block}"
        theirs |= layer(ours, f"tcn/conv{own}", f"{name}.{5 * n}")
        theirs |= norm(ours, f"tcn/norm{own}", f"{name}.{5 * n + 2}")
    return theirs


def conformer(ours):
    theirs = {
        "patch_embedding.shallownet.0.weight": ours["stem/temporal"].T,
        "patch_embedding.shallownet.0.bias": ours["stem/bias"],
        "patch_embedding.shallownet.1.weight": ours["stem/spatial"].T,
        "patch_embedding.shallownet.1.bias": ours["stem_bias"],
        **norm(ours, "norm", "patch_embedding.shallownet.2"),
        **layer(ours, "embedding", "patch_embedding.projection.0"),
        **layer(ours, "dense1", "fc.fc.0"),
        "fc.fc.0.bias": ours["dense1_bias"],
        **layer(ours, "dense2", "fc.fc.3"),
        **layer(ours, "classifier", "final_layer"),
    }
    for number in range(6):
        own, first, second = encoder_layer(ours, number), *(f"transformer.{number}.{n}.fn" for n in (0, 1))
        theirs |= norm(own, "attention_norm", f"{first}.0") | norm(own, "feed_forward_norm", f"{second}.0")
        theirs |= layer(own, "output", f"{first}.1.projection")
        theirs |= layer(own, "expand", f"{second}.1.0") | layer(own, "contract", f"{second}.1.3")
        for n, part in enumerate(("queries", "keys", "values")):
            together = layer(own, "query_key_value", f"{first}.1.{part}")
            theirs |= {name: np.split(leaf, 3)[n] for name, leaf in together.items()}
    return theirs


def tcformer(ours):
    theirs = {
        "conv_block.channel_dw_conv.0.weight": ours["stem/spatial"].T,
        **norm(ours, "stem/mixed_norm", "conv_block.channel_dw_conv.1"),
        **layer(ours, "squeeze", "conv_block.group_attn.att_fc1"),
        **layer(ours, "gate", "conv_block.group_attn.att_fc2"),
        **layer(ours, "classifier", "final_layer.conv"),
    }
    for n in range(3):
        name = f"conv_block.temporal_convs.{n}"
        theirs |= {f"{name}.1.weight": ours[f"stem/temporal{n + 1}"].T}
        theirs |= norm(ours, "stem/temporal_norm", f"{name}.2", slice(32 * n, 32 * n + 32))
    blocks = {"narrow": "conv_block.channel_reduction", "conv": "conv_block.temporal_conv_2"}
    for path, name in (blocks | {"mix": "mix", "reduce": "reduce"}).items():
        n = int(path == "reduce")
        theirs |= layer(ours, path, f"{name}.{n}") | norm(ours, f"{path}_norm", f"{name}.{n + 1}")
    dense = {"query": "attn.query_proj", "key_value": "attn.key_value_proj", "output": "attn.out_proj"}
    for number in range(2):
        own, name = encoder_layer(ours, number), f"transformer.{number}"
        theirs |= norm(own, "attention_norm", f"{name}.norm1") | norm(
            own, "feed_forward_norm", f"{name}.norm2"
        )
        for path, part in (dense | {"expand": "mlp.0", "contract": "mlp.2"}).items():
            theirs |= layer(own, path, f"{name}.{part}")
    for block, n in np.ndindex(2, 2):
        own, name = f"{block + 1}{'ab'[n]}", f"tcn.blocks.{block}"
        theirs |= layer(ours, f"tcn/conv{own}", f"{name}.conv{n + 1}")
        theirs |= norm(ours, f"tcn/norm{own}", f"{name}.bn{n + 1}")
    return theirs


def fbcnet(ours):
    return {
        "spatial_conv.0.weight": ours["bands/spatial"].T,
        "spatial_conv.0.bias": ours["bands/bias"],
        **norm(ours, "bands/norm", "spatial_conv.1"),
        **layer(ours, "classifier", "final_layer"),
    }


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
        if type(module).__name__ == "DropPath":
            module.drop_prob = 0.0
        if hasattr(module, "momentum"):
            module.momentum = 0.1
    return peer


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Using padding='same'")
@pytest.mark.parametrize(
    ("model", "rename", "shape"),
    [
        (EEGNet(4), eegnet, (22, 1000)),
        (ShallowConvNet(4), shallow, (9, 640)),
        (DeepConvNet(4), deep, (22, 640)),
        (ATCNet(4), atcnet, (5, 640)),
        (EEGTCNet(4, electrode_elu=True), tcnet, (5, 640)),
        (EEGConformer(4), conformer, (3, 160)),
        (TCFormer(4), tcformer, (3, 300)),
        (FBCNet(4), fbcnet, (5, 502)),
    ],
    ids=["eegnet", "shallow", "deep", "atcnet", "tcnet", "conformer", "tcformer", "fbcnet"],
)
def test_logits_gradients_and_statistics_match_braindecode(model, rename, shape):
    signal, peer = noise(4, *shape), plain_peer(rename.__name__, shape)
    variables = random_variables(model, signal)
    count = sum(leaf.size for leaf in jax.tree.leaves(variables["params"]))
    assert count == sum(leaf.numel() for leaf in peer.parameters() if leaf.requires_grad)
    state, weights = peer.state_dict(), in_their_layout(rename, *variables.values())
    assert set(weights) == {name for name in state if not re.search("num_batches|spectral_filtering", name)}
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
