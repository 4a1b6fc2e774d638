"""What the tests of trained models share: simulated signal, commands in this process, and a private LSL."""

import csv
import importlib
import os
import random
import signal
import socket
import sys
import tempfile
import uuid
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from absl import flags

from eegfuse.data.recording import Corpus, Event, Recording

SFREQ = 128
CHANNELS = ("C3", "Cz", "C4", "Pz")
CLASSES = ("left", "right")
SMALL_EEGNET = {"filters": 2, "separable_filters": 4, "kernel": 16, "batch_size": 16, "learning_rate": 0.01}
SMALL_EEGNET |= {"epochs": 15, "causal": True}

_PORTS = 40  # a closed stream holds its port for another minute
_LSL_CONFIG = """
[ports]
IPv6 = disable
MulticastPort = {port}
BasePort = {base}
PortRange = {count}
AllowRandomPorts = 0
[multicast]
ResolveScope = machine
ListenAddress = 127.0.0.1
MachineAddresses = {{127.0.0.1}}
AddressesOverride = {{127.0.0.1}}
[lab]
KnownPeers = {{127.0.0.1}}
SessionID = {session}
[tuning]
MulticastMinRTT = 0.05
UnicastMinRTT = 0.05
[log]
level = -3
"""


def simulated(seed=0, *, trials=32, sfreq=SFREQ, names=CLASSES, subject="1"):
    """For 2 s after each cue, C4 (first class) or C3 (second) has a 12 Hz rhythm on a slow wave."""
    rng = np.random.default_rng(seed)
    labels = np.concatenate([rng.permutation(2) for _ in range(trials // 2)])
    values = rng.normal(0, 4, (len(CHANNELS), (3 * trials + 2) * sfreq))
    time = np.arange(2 * sfreq) / sfreq
    events = tuple(Event((3 * number + 2) * sfreq, names[label]) for number, label in enumerate(labels))
    for event, label in zip(events, labels, strict=True):
        wave = 14 * np.sin(2 * np.pi * (12 * time + rng.random())) + 25 * np.sin(np.pi * time)
        values[2 - 2 * label, event.sample : event.sample + len(time)] += wave
    return Recording((values + 300).astype(np.float32), float(sfreq), CHANNELS, events, subject)


def corpus_of(*recordings):
    return Corpus("simulated", lambda: iter(recordings), CLASSES, (0.0, 2.0), "holdout", simulated=True)


def trials_of(recording):
    length = round(2 * recording.sfreq)
    trials = [recording.signal[:, event.sample : event.sample + length] for event in recording.events]
    return np.array(trials), np.array([event.name for event in recording.events])


def raw_of(recording):
    import mne

    info = mne.create_info(list(recording.channels), recording.sfreq, "eeg")
    raw = mne.io.RawArray(recording.signal.astype(float) * 1e-6, info, verbose="error")
    onsets = [event.sample / recording.sfreq for event in recording.events]
    return raw.set_annotations(mne.Annotations(onsets, 0, [event.name for event in recording.events]))


def write_fif(path, recording):
    raw_of(recording).save(path, verbose="error")
    return path


def read_rows(path):
    with Path(path).open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


@contextmanager
def parsed(command, arguments):
    """A fresh `launch.COMMAND` with its flags parsed, and its other arguments. A process would cost 3 s."""

    def take_launch():
        modules = {
            name: sys.modules.pop(name) for name in list(sys.modules) if name.split(".")[0] == "launch"
        }
        by_module = flags.FLAGS.flags_by_module_dict()
        defined = [(name, flag) for name in modules for flag in list(by_module.get(name, []))]
        for name in [name for name in flags.FLAGS if any(flags.FLAGS[name] is flag for _, flag in defined)]:
            delattr(flags.FLAGS, name)
        return modules, defined

    modules, defined = take_launch()
    on_terminate = signal.getsignal(signal.SIGTERM)
    try:
        module = importlib.import_module(f"launch.{command}")
        yield module, flags.FLAGS([command, *map(str, arguments)])[1:]
    finally:
        take_launch()
        sys.modules.update(modules)
        for name, flag in defined:
            flags.DEFINE_flag(flag, module_name=name)
        signal.signal(signal.SIGTERM, on_terminate)


def launch(command, *arguments):
    with parsed(command, arguments) as (module, rest):
        module.main(rest)


@cache
def _lsl_folder():
    """Confines LSL to loopback and to free ports of this process, before liblsl reads its settings."""
    assert "mne_lsl" not in sys.modules, "liblsl was loaded before it was confined to loopback"
    folder, port = tempfile.TemporaryDirectory(), _free_ports(_PORTS + 1)
    path = Path(folder.name) / "lsl_api.cfg"
    path.write_text(_LSL_CONFIG.format(port=port, base=port + 1, count=_PORTS, session=uuid.uuid4().hex))
    os.environ["LSLAPICFG"] = str(path)
    return folder


def private_lsl():
    _lsl_folder()
    return pytest.importorskip("mne_lsl.lsl")


def _free_ports(count):
    """The first of `count` ports in a row that nobody uses, below those that the system hands out."""
    while True:
        first = random.SystemRandom().randrange(20_000, 32_000)
        with suppress(OSError), ExitStack() as sockets:
            for port in range(first, first + count):
                for kind in (socket.SOCK_STREAM, socket.SOCK_DGRAM):
                    sockets.enter_context(socket.socket(type=kind)).bind(("127.0.0.1", port))
            return first
