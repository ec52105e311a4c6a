"""Decide whether a job needs slabs, and run those that are not done."""

from __future__ import annotations

import argparse
import hashlib
import math
import os
import re
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import odlrecon as orc
from odlrecon.command.cluster import in_order, task_count, task_memory, worker_memory
from odlrecon.command.slabs.budget import in_words, memory_size
from odlrecon.command.slabs.journal import Journal, Notes, folder_for
from odlrecon.command.slabs.plan import Slab
from odlrecon.command.slabs.progress import progress
from odlrecon.command.slabs.work import LESS_MEMORY, WIDE_FACTOR, Job
from odlrecon.files.volumes.writers import SLICED_SUFFIXES
from odlrecon.operators.support.errors import InputError, warn
from odlrecon.operators.support.validation import require_memory

if TYPE_CHECKING:
    from distributed import Client

_FLAGS_THAT_CHANGE_NOTHING = {"output", "force", "memory", "scheduler", "words", "run", "method"}
_NAMES_OF_FILES = ("file", "flat", "dark", "angles", "prior")
_ENDINGS = ("stalled", "iteration limit", "converged", "direct")  # from the worst


def add_slab_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("large volumes").add_argument
    add(
        "--memory",
        type=memory_size,
        metavar="SIZE",
        help="such as 500MB; a larger job runs slab by slab (default: most of what is free)",
    )
    add(
        "--scheduler",
        metavar="ADDRESS",
        help="run the slabs, or the samples of a noise map, on this existing Dask cluster",
    )


def job_for_slabs(
    job: Job, arguments: argparse.Namespace, output: Path, suffix: str, budget: float
) -> Job | None:
    """The job, or None if it runs as a whole. That is refused if it cannot fit in memory."""
    shapes = job.space.shape, job.survey.corrections.shape
    needed = job.needs.of(*shapes)
    on_cluster = arguments.scheduler is not None and arguments.noise_map is None
    obstacle = _obstacle(job, arguments, suffix)
    if obstacle is None:
        must = on_cluster or os.path.exists(folder_for(output))  # that name may be too long
        if must or WIDE_FACTOR * needed > budget:
            job = job.with_outline()
        return job if must or job.needs.of(*shapes) > budget else None
    if on_cluster:
        raise InputError(
            f"--scheduler runs slabs, or the samples of a --noise-map. But {obstacle}."
        )
    what = f"The job runs as a whole, because {obstacle}. With {job.space.shape} pixels it"
    require_memory(needed, what, LESS_MEMORY)
    if needed > budget:
        warn(
            f"The job needs about {in_words(needed)}, more than the {in_words(budget)} that it "
            f"may use. It runs as a whole, because {obstacle}."
        )
    return None


def _obstacle(job: Job, arguments: argparse.Namespace, suffix: str) -> str | None:
    obstacles = {
        "a single slice cannot be cut into slabs": job.space.ndim == 2,
        "SPECT is not cut into slabs": job.survey.corrections.is_emission,
        "a noise map is not made in slabs": arguments.noise_map is not None,
        f"slabs are written to {' '.join(SLICED_SUFFIXES)} only": suffix not in SLICED_SUFFIXES,
        "this --design compares every voxel with the middle one, so it cannot run in slabs": (
            job.options.get("design") in ("n-reg", "variance")
        ),
    }
    return next((text for text, applies in obstacles.items() if applies), None)


def run_slabs(
    job: Job, arguments: argparse.Namespace, journal: Journal, budget: float, client: Client | None
) -> tuple[orc.Result, list[dict[str, Any]]]:
    """Write the volume. Return a result without its values, and how each slab ended."""
    count = job.space.shape[2]
    fingerprint = _fingerprint(job, arguments)
    notes = journal.earlier(fingerprint, force=arguments.force)
    if notes is not None:
        claimed = notes.done
        journal.check(notes)
        if notes.done < claimed:
            print(f"{claimed - notes.done} kept slices fail their check, and are made again.")
    done = 0 if notes is None else notes.done
    thickest = count
    if arguments.memory is None and client is not None:
        budget = task_memory(client) or budget
        thickest = math.ceil(count / task_count(client))
    elif arguments.memory is None and notes is not None and notes.budget < 1.25 * budget:
        budget = notes.budget  # the same slabs as before
    plan = job.plan()
    gaps = [range(count)] if notes is None else notes.gaps(count)
    slabs = [slab for gap in gaps for slab in plan.slabs(gap, budget, thickest)]
    _describe(slabs, done, budget, client)
    if notes is None:
        notes = Notes(fingerprint, ["odlrecon", *arguments.words], budget, job.choices())
        journal.begin(notes)
    notes.budget = budget
    job = replace(job, options=job.options | notes.choices)

    outcomes = map(job, slabs) if client is None else in_order(client, job, slabs)
    shown: set[str] = set()
    try:
        with progress(done, count) as advance:
            for slab in slabs:
                result, warnings = next(outcomes)
                for message in warnings:  # once, although each slab has its own figures
                    if (kind := re.sub(r"[-\d.,e]*\d", "", message)) not in shown:
                        shown.add(kind)
                        warn(message)
                journal.add(notes, slab.slices, result)
                advance(result.shape[2])
                del result
        journal.finish(force=arguments.force)
    except BaseException:
        if notes.done:
            print(f"{notes.done} of {count} slices are kept in {journal.folder}.")
            print("Run the same command to resume.")
        else:
            journal.discard()
        raise
    return _summary(job, notes), [
        {name: slab[name] for name in ("slices", "iterations", "stop_reason")}
        for slab in notes.slabs
    ]


def _describe(slabs: list[Slab], done: int, budget: float, client: Client | None) -> None:
    if done:
        print(f"Resuming after {done} slices.")
    if not slabs:
        return
    needed = max(slab.memory for slab in slabs)
    if client is None:
        require_memory(needed, "Even a thin slab", LESS_MEMORY)
    elif needed > (most := worker_memory(client)):
        raise InputError(
            f"A slab would need {in_words(needed)} of memory, and a worker may use "
            f"{in_words(most)}. Give a smaller --memory, or make the job smaller. {LESS_MEMORY}"
        )
    if needed > budget:
        warn(
            f"Even a thin slab, with the rays that cross it, is larger than {in_words(budget)}. The "
            f"job will use about {in_words(needed)}. {LESS_MEMORY}"
        )
    thickest = max(len(slab.slices) for slab in slabs)
    noun = "slab" if len(slabs) == 1 else "slabs"
    print(
        f"{len(slabs)} {noun} of up to {thickest} slices, in about {in_words(needed)}", flush=True
    )


def _fingerprint(job: Job, arguments: argparse.Namespace) -> str:
    """It changes with the flags, the input files and the library's version."""
    flags = {
        name: value.tolist() if isinstance(value, np.ndarray) else value
        for name, value in sorted(vars(arguments).items())
        if name not in _FLAGS_THAT_CHANGE_NOTHING
    }
    files = list(job.survey.corrections.recording.files)
    for name in _NAMES_OF_FILES:
        if isinstance(flags[name], str):  # it may be named from another folder next time
            files.append(Path(flags.pop(name)).expanduser())
    found = [
        sorted((path.stat().st_size, path.stat().st_mtime_ns) for path in files if path.is_file()),
        orc.__version__,
        job.method,
        job.space.min_pt.tolist(),
        job.survey.geometry.angles.tolist(),
    ]
    return hashlib.sha256(repr([flags, found]).encode() + job.survey.glimpse.tobytes()).hexdigest()


def _summary(job: Job, notes: Notes) -> orc.Result:
    """The worst ending, the most iterations, and the parameters on which all slabs agree."""
    first, *others = (slab["parameters"] for slab in notes.slabs)
    endings = {slab["stop_reason"] for slab in notes.slabs}
    return orc.Result(
        image=np.broadcast_to(np.float32(0), job.space.shape),
        space=job.space,
        n_iter=max(slab["iterations"] for slab in notes.slabs),
        stop_reason=next(ending for ending in _ENDINGS if ending in endings),
        parameters={
            name: value
            for name, value in first.items()
            if all(other.get(name) == value for other in others)
        },
    )
