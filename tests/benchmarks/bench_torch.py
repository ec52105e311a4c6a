"""A batch of 16 images of 128², forward and backward, beside other PyTorch layers."""

import importlib.util

import numpy as np
from odl.applications import tomo

import odlrecon as orc
from tests.benchmarks.timing import race
from tests.helpers import beam, turn

VIEWS, CELLS = 90, 182


def step(layer, x):
    return lambda: layer(x).square().sum().backward()


def run():
    import astra  # noqa: F401
    import torch
    from odl.contrib.torch import OperatorModule

    space = orc.image_space((128, 128))
    x = torch.rand(16, 1, 128, 128, requires_grad=True)
    for kind, degrees in (("parallel", 180), ("flat", 360)):
        A = orc.Projector(space, beam(kind, turn(VIEWS, degrees), CELLS))
        layer = orc.torch_module(A)
        others = {
            "one image at a time": lambda x, layer=layer: torch.stack([layer(each) for each in x]),
            "ODL with ASTRA": OperatorModule(
                tomo.RayTransform(space, A.geometry, impl="astra_cpu")
            ),
        }
        if kind == "parallel" and importlib.util.find_spec("deepinv"):
            from deepinv.physics import Tomography

            others["deepinv"] = Tomography(VIEWS, 128, normalize=False).A
        ours, *theirs = race(*(step(f, x) for f in (layer, *others.values())), rounds=2, budget=0.5)
        print(f"  {kind} beam: {1000 * ours:.1f} ms. PyTorch has {torch.get_num_threads()} threads")
        for name, ratio in zip(others, np.divide(theirs, ours), strict=True):
            print(f"    {name}: {1000 * ratio * ours:.0f} ms, {ratio:.1f} times as long")
