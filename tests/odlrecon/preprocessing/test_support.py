import odlrecon as orc
from tests.helpers import beam, blobs, turn


def test_the_hull_holds_the_object_and_little_more():
    A = orc.Projector(orc.image_space((80, 80)), beam("flat", turn(40), 200, 0.5))
    y = orc.simulate.transmission(orc.simulate.line_integrals(A, blobs()), 1e4, seed=0)
    mask, inside = orc.support(A, y), blobs().image(A.domain) > 0.008
    assert mask[inside].all()
    assert mask.sum() < 1.08 * inside.sum()
