"""The TFDS builders. Importing this module registers them; none of it needs TensorFlow.

    import eegfuse_datasets.builders
    import tensorflow_datasets as tfds

    runs = tfds.data_source(
        "eegfuse_physionet/imagined_four", split="subject1", builder_kwargs={"subjects": ["1"]}
    )

There is one split a subject, and an example is one continuous run with its events. A run of more than 2**23
values, as in the High Gamma Dataset, comes as consecutive examples that each state their `start`.
"""

import functools
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import tensorflow_datasets as tfds
from array_record.python.array_record_module import ArrayRecordWriter
from tensorflow_datasets.core import constants, dataset_builder, writer

from eegfuse.data.recording import Recording
from eegfuse.errors import InputError
from eegfuse_datasets import _store
from eegfuse_datasets._bciiv2a import BCIIV2A
from eegfuse_datasets._benchmark import Benchmark, Part
from eegfuse_datasets._download import download
from eegfuse_datasets._hgd import HGD
from eegfuse_datasets._locks import exclusive
from eegfuse_datasets._physionet import PHYSIONET
from eegfuse_datasets._plan import FORMAT_VERSION, Plan, make_plan
from eegfuse_datasets._sources import OriginalFile, sha256

__all__ = ["EegfuseBciiv2a", "EegfuseHgd", "EegfusePhysionet"]

_PIECE_VALUES = 1 << 23  # a record is copied several times on its way to disk, and cannot exceed 2 GiB


class _UncompressedWriter(writer.ExampleWriter):
    """EEG in float32 hardly compresses, and unpacking it would slow every later load."""

    def write(self, path: Any, examples: Iterable[tuple[Any, bytes]]) -> None:
        try:
            with closing(
                ArrayRecordWriter(str(path), "group_size:1,uncompressed,max_parallelism:1")
            ) as shard:
                for _, example in examples:
                    shard.write(example)
        except RuntimeError as error:  # how array_record reports a full disk
            raise OSError(str(error)) from error


# Shard-based, because TFDS's usual writer holds a split in memory and needs TensorFlow beyond 1,000 MiB.
class _Builder(dataset_builder.ShardBasedBuilder, skip_registration=True):  # type: ignore[call-arg]
    VERSION = tfds.core.Version(FORMAT_VERSION)
    BENCHMARK: ClassVar[Benchmark]

    def __init__(
        self,
        *,
        data_dir: str | Path | None = None,
        config: Any = None,
        source_dir: str | Path | None = None,
        subjects: Sequence[str] | None = None,
        download_url: str | None = None,
        file_format: str = "array_record",
        version: Any = None,
        _plan: Plan | None = None,
    ) -> None:
        """`data_dir` is where TFDS builds; `source_dir` has original files to use in place of a download."""
        if tfds.core.FileFormat.from_value(file_format) != tfds.core.FileFormat.ARRAY_RECORD:
            raise InputError(f"{self.name} is stored as array_record only: read it with tfds.data_source.")
        root = Path(data_dir or constants.DATA_DIR).expanduser()
        self._plan = _plan or make_plan(
            self.BENCHMARK,
            root,
            task=getattr(config, "name", config),
            subjects=subjects,
            data_dir=Path(source_dir) if source_dir else None,
            download_url=download_url,
        )
        folder = _store.built_folder(root, self._plan)
        if folder.exists() and _store.read_index(folder) is None:
            with exclusive(folder.parent):
                _tidy(folder)  # TFDS is about to read it
        super().__init__(data_dir=root, version=version, file_format=file_format)
        self._original_state = {  # what TFDS pickles
            "data_dir": root,
            "config": self._plan.task,
            "source_dir": source_dir,
            "subjects": subjects,
            "download_url": download_url,
        }

    def _create_builder_config(self, builder_config: Any, version: Any) -> tfds.core.BuilderConfig:
        """Names the folder after the source files as well as the task."""
        return tfds.core.BuilderConfig(name=self._plan.config_name)

    def _info(self) -> tfds.core.DatasetInfo:
        task, features = self.BENCHMARK.tasks[self._plan.task], tfds.features
        event = {"sample": np.int64, "label": features.ClassLabel(names=task.classes), "flagged": np.bool_}
        example = {
            "signal": features.Tensor(
                shape=(task.n_channels, None), dtype=np.float32, encoding="bytes", doc="Microvolts."
            ),
            "start": features.Scalar(np.int64, doc="The sample of the run at which `signal` starts."),
            "events": features.Sequence(event, doc="Cues; `sample` counts from 0 within `signal`."),
            "sfreq": np.float32,
            "channels": features.Sequence(features.Text()),
            **{name: features.Text() for name in ("subject", "session", "run")},
        }
        return tfds.core.DatasetInfo(
            builder=self,
            description=f"Continuous EEG and its cues from {self.BENCHMARK.title}.",
            features=features.FeaturesDict(example),
            homepage=self.BENCHMARK.homepage,
            citation=self.BENCHMARK.citation,
            metadata=tfds.core.MetadataDict(),
            disable_shuffling=True,
        )

    def download_and_prepare(self, *, download_config: Any = None, **options: Any) -> None:
        config = download_config or tfds.download.DownloadConfig()
        if config.manual_dir and not self._plan.originals:  # TFDS's own way to say `source_dir`
            state = {**self._original_state, "source_dir": config.manual_dir}
            self.__dict__.clear()  # with what TFDS has memoised
            _Builder.__init__(self, **state)
        folder = Path(self.data_dir)
        with exclusive(folder.parent):
            _tidy(folder)
            if folder.exists():
                self.info.read_from_directory(self.data_dir)  # another process may have built it meanwhile
            super().download_and_prepare(download_config=config.replace(try_download_gcs=False), **options)

    def _shard_iterators_per_split(self, dl_manager: Any) -> dict[str, list]:
        plan = self._plan
        self._downloads = Path(dl_manager.download_dir) / plan.benchmark.name
        if not plan.originals:
            download(plan.benchmark, plan.files, plan.mirrors, self._downloads)
        self.info.metadata.update(checksums={}, shards=[], notes=plan.notes)
        return {
            _split(subject): [
                functools.partial(self._examples, part) for part in plan.of_subject(subject).parts
            ]
            for subject in plan.subjects
        }

    def _download_and_prepare(self, dl_manager: Any, download_config: Any = None) -> None:
        super()._download_and_prepare(dl_manager, download_config)
        names = [
            name for subject in self._plan.subjects for name in self.info.splits[_split(subject)].filenames
        ]
        for shard, name in zip(self.info.metadata["shards"], names, strict=True):
            shard.update(file=name, bytes=Path(self.data_dir, name).stat().st_size)

    def _examples(self, part: Part) -> Iterator[tuple[int, dict[str, Any]]]:
        recordings, checksums = _read(self._plan, part, self._downloads)
        self.info.metadata["checksums"].update(checksums)
        self.info.metadata["shards"].append({"recordings": [_store.describe(run) for run in recordings]})
        yield from enumerate(piece for recording in recordings for piece in _pieces(recording))

    def _example_writer(self) -> writer.ExampleWriter:
        return _UncompressedWriter(file_format=self.info.file_format)

    def _log_download_bytes(self) -> None:
        """TFDS would print sizes that it does not know, once for each subject."""

    def _log_download_done(self) -> None:
        """See `_log_download_bytes`."""


def _tidy(folder: Path) -> None:
    """Removes what killed builds left beside `folder`, and `folder` itself if it has been damaged."""
    for path in folder.parent.glob(f"*{folder.name}*"):
        if path != folder or _store.read_index(folder) is None:
            shutil.rmtree(path)


def _split(subject: str) -> str:
    return f"subject{subject}"


def _read(plan: Plan, part: Part, downloads: Path) -> tuple[list[Recording], dict[str, str]]:
    """The runs of one part and the checksums of its files."""
    originals = [plan.originals[name] for name in part.files if plan.originals]
    sources = [file.source for file in originals] or [OriginalFile(downloads / name) for name in part.files]
    with ExitStack() as stack:
        paths = [stack.enter_context(source.as_file()) for source in sources]
        try:
            recordings = list(plan.benchmark.read(part, plan.task, paths))
            if not recordings:
                raise InputError("it has no trials")
        except MemoryError:
            raise InputError(f"There is not enough memory to read {sources[0]}.") from None
        except Exception as error:  # MNE, SciPy and h5py meet a damaged file with errors of every kind
            raise InputError(
                f"Cannot read {' with '.join(map(str, sources))} as part of {plan.benchmark.title}: "
                f"{str(error).rstrip('.') or 'it is damaged'}. Get it again from {plan.benchmark.homepage}."
            ) from error
    if changed := [file.source for file in originals if file.source.stamp() != file.stamp]:
        raise InputError(f"{changed[0]} changed while it was being read. Run the same command again.")
    digests = [file.sha256 for file in originals] or [sha256(source) for source in sources]
    return recordings, dict(zip(part.files, digests, strict=True))


def _pieces(recording: Recording) -> Iterator[dict[str, Any]]:
    length = recording.signal.shape[1]
    step = _PIECE_VALUES // len(recording.channels)
    for start in range(0, length, step):
        events = [event for event in recording.events if start <= event.sample < start + step]
        yield {
            "signal": recording.signal[:, start : start + step],
            "start": start,
            "events": {
                "sample": [event.sample - start for event in events],
                "label": [event.name for event in events],
                "flagged": [event.flagged for event in events],
            },
            "channels": list(recording.channels),
            **{name: getattr(recording, name) for name in ("sfreq", "subject", "session", "run")},
        }


def _configs(benchmark: Benchmark) -> list[tfds.core.BuilderConfig]:
    return [tfds.core.BuilderConfig(name=task) for task in benchmark.tasks]


class EegfuseBciiv2a(_Builder):
    """BCI Competition IV-2a."""

    BENCHMARK = BCIIV2A
    BUILDER_CONFIGS = _configs(BCIIV2A)


class EegfuseHgd(_Builder):
    """The High Gamma Dataset."""

    BENCHMARK = HGD
    BUILDER_CONFIGS = _configs(HGD)


class EegfusePhysionet(_Builder):
    """The PhysioNet EEG Motor Movement/Imagery Dataset."""

    BENCHMARK = PHYSIONET
    BUILDER_CONFIGS = _configs(PHYSIONET)


def _build(plan: Plan, root: Path, downloads: Path) -> None:
    builder = next(cls for cls in _Builder.__subclasses__() if plan.benchmark is cls.BENCHMARK)
    builder(data_dir=root, _plan=plan).download_and_prepare(download_dir=downloads)
