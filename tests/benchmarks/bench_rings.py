"""Ring removal beside Algotom's filters, as the error that is left in the sinogram's FBP."""

import numpy as np

import odlrecon as orc
from odlrecon.preprocessing.rings import ring_offsets
from tests.random_scans import ellipse

COLUMNS = 256
ANGLES = np.linspace(0, np.pi, 240, endpoint=False)
AXIS = 129.8


def objects(rng):
    def shape(centre, half_axes):
        return ellipse(
            ANGLES[:, None], np.arange(COLUMNS) - AXIS, centre, half_axes, rng.uniform(0, 3)
        )

    inserts = sum(shape(rng.uniform(-45, 45, 2), rng.uniform(3, 15, 2)) for _ in range(6))
    yield "body", 0.01 * (shape((4, -3), (105, 85)) + inserts)
    for name, inner in (("thick tube", 70), ("thin tube", 97)):
        tube = shape((0, 0), (100, 100)) - shape((0, 0), (inner, inner))
        yield name, 0.02 * (tube + shape((0, 40), (6, 6)))


def faults(rng):
    strong = np.zeros(COLUMNS)
    strong[rng.choice(COLUMNS, 10)] = rng.choice([-1, 1], 10) * rng.uniform(0.03, 0.1, 10)
    return {"none": 0 * strong, "ten cells": strong, "all cells": rng.normal(0, 0.015, COLUMNS)}


def run():
    from algotom.prep import removal

    sizes = (3, 5, 7, 11, 21)
    filters = {
        "untreated": [lambda y: y],
        "ours": [lambda y: y - ring_offsets(y, AXIS)],
        "sorting": [lambda y, n=n: removal.remove_stripe_based_sorting(y, n) for n in sizes],
        "all stripes": [lambda y, n=n: removal.remove_all_stripe(y, 3, 51, n) for n in sizes],
    }
    geometry = orc.parallel_beam(ANGLES, COLUMNS, 1, det_offset=(COLUMNS - 1) / 2 - AXIS)
    B = orc.FilteredBackProjection(orc.Projector(orc.image_space((224, 224)), geometry))
    errors = {}
    for rng in map(np.random.default_rng, range(3)):
        for name, y in objects(rng):
            y = y + rng.normal(0, 0.005, y.shape)
            for fault, offsets in faults(rng).items():
                for method, variants in filters.items():
                    # Algotom's filters take transmissions.
                    left = [
                        (f(y + offsets) if method == "ours" else -np.log(f(np.exp(-y - offsets))))
                        - y
                        for f in variants
                    ]
                    found = [B(each).norm() / B(y).norm() for each in left]
                    errors.setdefault((name, fault), {}).setdefault(method, []).append(found)
    for (name, fault), found in errors.items():
        best = (f"{method} {np.mean(each, axis=0).min():.1%}" for method, each in found.items())
        print(f"  {name}, faults in {fault}: {', '.join(best)} (Algotom at its best size)")
