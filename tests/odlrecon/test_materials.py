import pytest

import odlrecon as orc


@pytest.mark.parametrize("formula", ["CO", "HF", "NO", "SI"])
def test_a_formula_is_not_the_element_with_the_same_letters(formula):
    with pytest.raises(orc.InputError, match="formula and a density"):
        orc.materials.attenuation(formula, 60)


@pytest.mark.parametrize("name", ["Co", "co", "cobalt", "COBALT"])
def test_an_element_by_its_symbol_or_name(name):
    assert orc.materials.attenuation(name, 60) == pytest.approx(1.314 * 8.9 / 10, rel=0.02)  # NIST


def test_the_bilinear_rule_meets_water_and_bone():
    """μ in 1/mm from NIST's tables: water and cortical bone at 60 keV, and at 150 keV."""
    bone_hu = 1000 * (0.3148 * 1.92 / 0.2059 - 1)
    found = orc.attenuation_from_ct([-1500, -500, 0, bone_hu], 150, ct_energy=60)
    assert found == pytest.approx([0, 0.01505 / 2, 0.01505, 0.01480 * 1.92], rel=0.01)
