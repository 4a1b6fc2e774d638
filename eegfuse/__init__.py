"""Motor-imagery EEG decoding in JAX. The names below are the public API; docs/api.md describes them.

Each is imported on first use, so that importing the package costs nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from eegfuse.api.classifier import EEGFuseClassifier
    from eegfuse.api.cutting import trials
    from eegfuse.api.fitting import evaluate, sweep, train
    from eegfuse.api.functions import pure
    from eegfuse.decoding.decoder import Decoder
    from eegfuse.decoding.loading import load, load_model
    from eegfuse.errors import InputError
    from eegfuse.examining import audit, explain
    from eegfuse.io.collection import open_recordings
    from eegfuse.io.reading import read_recording
    from eegfuse.live.sliding import SlidingDecoder
    from eegfuse.methods.feature_fusion import FeatureFusion
    from eegfuse.methods.flax_method import FlaxMethod
    from eegfuse.methods.own_stages import Stage
    from eegfuse.studies.api import study
    from eegfuse.training.sampling import Batch
    from eegfuse.training.settings import traced
    from eegfuse.training.stage import cross_entropy

__version__ = "0.4.0"

__all__ = [
    "Batch",
    "Decoder",
    "EEGFuseClassifier",
    "FeatureFusion",
    "FlaxMethod",
    "InputError",
    "SlidingDecoder",
    "Stage",
    "audit",
    "cross_entropy",
    "evaluate",
    "explain",
    "load",
    "load_model",
    "open_recordings",
    "pure",
    "read_recording",
    "study",
    "sweep",
    "traced",
    "train",
    "trials",
]

_MODULES = {
    "Batch": "training.sampling",
    "Decoder": "decoding.decoder",
    "EEGFuseClassifier": "api.classifier",
    "FeatureFusion": "methods.feature_fusion",
    "FlaxMethod": "methods.flax_method",
    "InputError": "errors",
    "SlidingDecoder": "live.sliding",
    "Stage": "methods.own_stages",
    "audit": "examining",
    "cross_entropy": "training.stage",
    "evaluate": "api.fitting",
    "explain": "examining",
    "load": "decoding.loading",
    "load_model": "decoding.loading",
    "open_recordings": "io.collection",
    "pure": "api.functions",
    "read_recording": "io.reading",
    "study": "studies.api",
    "sweep": "api.fitting",
    "traced": "training.settings",
    "train": "api.fitting",
    "trials": "api.cutting",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'eegfuse' has no attribute {name!r}")
    return getattr(import_module(f"eegfuse.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
