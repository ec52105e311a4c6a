import pytest

import odlrecon as orc
from odlrecon import materials


def test_materials_agree_with_published_values():
    """NIST's mass attenuation of aluminium at 60 keV, and the electron density of water."""
    assert materials.attenuation("aluminum", 60) == pytest.approx(0.2778 * 2.7 / 10, rel=2e-3)
    assert materials.attenuation("Al", 60) == pytest.approx(
        materials.attenuation(("Al", 2.7), 60), rel=1e-3
    )
    assert materials.electron_density("water") == pytest.approx(3.343e23, rel=1e-3)
    assert orc.from_hu([-1500, 0, 500], 0.02) == pytest.approx([0, 0.02, 0.03])
    with pytest.raises(orc.InputError, match="not known"):
        materials.attenuation("cheese", 60)
    with pytest.raises(orc.InputError, match="keV"):
        materials.attenuation("water", 60_000)
