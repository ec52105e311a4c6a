import pytest

import odlrecon as orc


@pytest.mark.parametrize("formula", ["CO", "HF", "NO", "SI"])
def test_a_formula_is_not_the_element_with_the_same_letters(formula):
    with pytest.raises(orc.InputError, match="formula and a density"):
        orc.materials.attenuation(formula, 60)


@pytest.mark.parametrize("name", ["Co", "co", "cobalt", "COBALT"])
def test_an_element_by_its_symbol_or_name(name):
    assert orc.materials.attenuation(name, 60) == pytest.approx(1.314 * 8.9 / 10, rel=0.02)  # NIST
