"""The work behind `train`: one decoder from all the trials given."""

import warnings
from dataclasses import replace

import jax

from eegfuse.api.preparation import Job
from eegfuse.decoding.arrays import Form
from eegfuse.decoding.as_given import AS_GIVEN, AsGivenDecoder
from eegfuse.decoding.decoder import Decoder, FusedDecoder
from eegfuse.decoding.loading import SIMULATED, load_model
from eegfuse.errors import InputError
from eegfuse.methods.fused import Fusion
from eegfuse.runs.executor import Executor
from eegfuse.runs.inheritance import Trained
from eegfuse.runs.planning import Plan, Planner
from eegfuse.signal.profile import Profile


def train_decoder(job: Job, start: Decoder | None, seed: int) -> Decoder:
    """`start` is the decoder to go on from, if that is what the job's pretraining names."""
    job = job._replace(workspace=replace(job.workspace, rounds_up=True))
    source = _as_source(start) if start else job.source
    plan = Planner(job.workspace).plan(job.experiment, job.corpus, job.workdir, source, decoder_seed=seed)
    for note in dict.fromkeys(x for part in plan.with_members() if not part.members for x in part.notes):
        warnings.warn(note, stacklevel=3)
    Executor(job.workspace).execute(plan.fits)
    return _decoder_of(plan, job)


def _decoder_of(plan: Plan, job: Job) -> Decoder:
    (fit,), experiment, corpus = plan.fits, plan.experiment, plan.corpus
    if (result := job.workspace.outcome(fit)).failure:
        raise InputError(
            f"Training failed: {result.failure}." + " Try a lower learning_rate." * bool(result.histories)
        )
    if isinstance(fusion := fit.method, Fusion):
        decoders = [_decoder_of(plan.members[member.name], job) for member in fusion.members]
        fused = FusedDecoder.of(
            fusion.title if fusion.is_built_in else None, fusion, decoders, result.variables
        )
        return replace(fused, notes=(*fused.notes, *plan.notes))
    trials, preprocessing, layout, *_ = plan.trials.outline
    kind, variables = Decoder, result.variables
    if getattr(fit.method, "as_given", False):
        kind = AsGivenDecoder
        variables = variables | {AS_GIVEN: {"microvolts": job.microvolts, "samples": layout.n_samples}}
    return kind(
        experiment.model if isinstance(experiment.model, str) else None,
        fit.method,
        preprocessing,
        variables,
        job.classes,
        job.form or Form(layout.channels, layout.sfreq, preprocessing.window[0], layout.n_samples),
        experiment.align,
        dataset=None if job.form else corpus.name,
        notes=(
            *(f"In training: {note}" for note in trials.notes),
            *(SIMULATED,) * corpus.simulated,
            *plan.notes,
        ),
        profile=Profile.of_trials(trials, fit.lane.train),
    )


def _as_source(decoder: Decoder) -> Trained:
    members = {name: _as_source(member) for name, member in decoder.named_members.items()}
    variables = {} if members or decoder.method.on_host else jax.device_get(load_model(decoder)[1])
    if members and decoder.method.settings()["weights"] == "auto":
        variables = decoder.variables
    return Trained(decoder.model, decoder.layout, decoder.preprocessing, decoder.aligned, variables, members)
