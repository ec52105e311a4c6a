"""Phantoms for SPECT, in mm. Each is a pair: the activity, and μ in 1/mm at 140 keV."""

from __future__ import annotations

from odlrecon.phantoms.shapes import Phantom, cylinder, ellipse, on_circle

_WATER = 0.0154
_LUNG = 0.0045
_BONE = 0.025
SPHERES = (10, 13, 17, 22, 28, 37)  # diameters in mm


def torso() -> tuple[Phantom, Phantom]:
    """A chest of 320 × 220 × 240 mm for SPECT, with lungs, a spine, a liver and a left ventricle.

    The regions "1" to "5" of the activity are uniform discs in the plane z = 0.

    Returns
    -------
    activity : Phantom
        The activity, which is 1 in soft tissue. Lengths are in mm.
    attenuation : Phantom
        The attenuation in 1/mm at 140 keV.

    Examples
    --------
    >>> activity, attenuation = orc.phantoms.torso()
    >>> float(activity.image(orc.image_space((80, 60), 4)).max())  # in the heart wall
    8.0
    """
    body = cylinder((160, 110, 120))
    lungs = ellipse((45, 65, 70), center=(-80, 5, 35))
    lungs += ellipse((35, 60, 70), center=(100, -10, 35))
    spine = cylinder((16, 16, 120), center=(0, -75))
    heart = ellipse((32, 42, 40), center=(20, 35), rotation=-0.6)
    heart += ellipse((20, 30, 28), value=-1, center=(20, 35), rotation=-0.6)
    liver = ellipse((75, 65, 36), center=(-50, 0, -75))
    centres = [(-20, -35), (35, -40), (-45, -80), (50, -80), (-25, 85)]
    regions = {str(n): cylinder((13, 13, 6), center=c) for n, c in enumerate(centres, start=1)}
    activity = body + -0.7 * lungs + -0.5 * spine + 7 * heart + 4 * liver
    attenuation = _WATER * body + (_LUNG - _WATER) * lungs + (_BONE - _WATER) * spine
    return activity + Phantom(regions=regions), attenuation


def nema_iec() -> tuple[Phantom, Phantom]:
    """The NEMA IEC body phantom for SPECT: six hot spheres around a cold lung insert.

    The body is an elliptic cylinder of the real phantom's size, 300 × 230 × 180 mm. The spheres lie
    in the plane z = 0, and have diameters of 10, 13, 17, 22, 28 and 37 mm.

    The regions "10" to "37" of the activity are the spheres. Each of "background 10" to "background
    37" is twelve spheres of that diameter in the background. "background" is the same as
    "background 37".

    Returns
    -------
    activity : Phantom
        The activity, which is 1 in the background and 8 in the spheres. Lengths are in mm.
    attenuation : Phantom
        The attenuation in 1/mm at 140 keV.

    Examples
    --------
    >>> activity, attenuation = orc.phantoms.nema_iec()
    >>> space = orc.image_space((80, 60), 4)
    >>> float(activity.image(space)[activity.rois(space)["37"]].max())
    8.0
    """
    body = cylinder((150, 115, 90))
    lung = cylinder((25, 25, 90))
    in_plane = [(112, 0), (-112, 0), (82, 52), (-82, -52), (82, -52), (-82, 52)]
    background_centres = [(x, y, z) for x, y in in_plane for z in (-45, 45)]
    activity = body + -1 * lung
    regions = {}
    for index, diameter in enumerate(SPHERES):
        radii = [diameter / 2] * 3
        sphere = ellipse(radii, center=on_circle(57.2, 60 * index))
        activity += 7 * sphere
        regions[str(diameter)] = sphere
        background = [ellipse(radii, center=centre) for centre in background_centres]
        regions[f"background {diameter}"] = sum(background, Phantom())
    regions["background"] = regions["background 37"]
    attenuation = _WATER * body + (_LUNG - _WATER) * lung
    return activity + Phantom(regions=regions), attenuation
