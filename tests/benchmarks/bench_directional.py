"""How round the point responses are with R-REG and with the directional penalty, and their noise.

Both penalties get the same mean FWHM in the middle. The other places lie at 40 % and at 80 % of
the way to the body's edge, in six directions of a half turn. The other half mirrors them.
"""

import numpy as np

import odlrecon as orc
from tests.helpers import turn, widths_around

PIXEL, FWHM = 5.0, 15.0
SPACE = orc.image_space((80, 80), PIXEL)
SCANNER = {"source_origin": 541, "source_detector": 949}
ANGLES = np.deg2rad(np.arange(0, 180, 30))


def places(half_axes):
    """The middle, and then the other places."""
    rim = np.column_stack([np.cos(ANGLES), np.sin(ANGLES)]) * half_axes / PIXEL
    return [(40, 40), *map(tuple, np.round(40 + np.vstack([0.4 * rim, 0.8 * rim])).astype(int))]


def measured(A, w, kappa, points):
    """At each point: the widest over the narrowest FWHM, the noise, and the response."""
    penalty = orc.beta_for_fwhm(A, w, FWHM, kappa=kappa) * orc.Roughness(SPACE, kappa=kappa)
    responses = [orc.local_impulse_response(A, w, penalty, p, tol=1e-3).image for p in points]
    widths = np.array([widths_around(*each) for each in zip(responses, points, strict=True)])
    noise = np.sqrt(orc.voxel_variance(A, w, penalty, points, tol=1e-2))
    return widths.max(axis=1) / widths.min(axis=1), noise, responses


def scans():
    full, short = (
        orc.Projector(SPACE, orc.fan_beam(angles, 140, 5.6, **SCANNER))
        for angles in (turn(160), turn(102, 230))
    )
    for name, A, phantom, half_axes in [
        ("340 × 240 mm", full, None, (170, 120)),
        ("300 × 260 mm", full, None, (150, 130)),
        ("380 × 220 mm", full, None, (190, 110)),
        ("340 × 240 mm, 230°", short, None, (170, 120)),
        ("thorax", full, orc.phantoms.thorax(), (150, 100)),
    ]:
        phantom = phantom or orc.phantoms.ellipse(half_axes, value=0.02)
        yield name, A, 1e5 * np.exp(-orc.simulate.line_integrals(A, phantom)), places(half_axes)


def run():
    print("  widest / narrowest FWHM in the middle, elsewhere on average, and at worst")
    for name, A, w, points in scans():
        plain = measured(A, w, orc.r_reg(A, w), points)
        directional = measured(A, w, orc.directional_roughness(A, w).kappa, points)
        figures = [f"{r[0]:.2f} {r[1:].mean():.2f} {r.max():.2f}" for r, *_ in (plain, directional)]
        middle, *others = directional[1] / plain[1]
        print(
            f"  {name:20} R-REG {figures[0]}, directional {figures[1]}. Noise × {middle:.2f}, and "
            f"{np.mean(others):.2f} ({min(others):.2f} to {max(others):.2f}) elsewhere",
            flush=True,
        )
