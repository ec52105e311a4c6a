import copy
import pickle

import numpy as np
import odl
import pytest

import odlrecon as orc
from tests.benchmarks import bench_unrolled
from tests.helpers import KINDS, beam, blobs, distance, flat, random, small_projector, turn
from tests.operators.catalogue import LINEAR

torch = pytest.importorskip("torch")

SEVERAL_UNKNOWNS = ["an unknown", "two unknowns"]
PLANE = orc.image_space((4, 3), (1, 1.5), dtype="float64")
VOLUME = orc.image_space((3, 4, 2), (1, 0.8, 1.5), dtype="float64")
DISTANCES = {"source_origin": 20, "source_detector": 30}
TINY = {
    **{kind: orc.Projector(PLANE, beam(kind, turn(3, start=10), 5, 1.2)) for kind in KINDS},
    "Fourier": orc.Projector(PLANE, beam("parallel", turn(3, 180), 5, 1.2), model="fourier"),
    "stack": orc.Projector(VOLUME, orc.parallel_beam(turn(3, 180), (4, 3), 1.1)),
    "cone": orc.Projector(VOLUME, orc.cone_beam(turn(3), (4, 3), 1.6, **DISTANCES)),
    "helix": orc.Projector(
        VOLUME, orc.cone_beam(turn(3), (4, 3), 1.6, pitch=1, curved=True, **DISTANCES)
    ),
    "SPECT": orc.SPECTProjector(
        VOLUME,
        orc.parallel_beam(turn(3), (4, 2), 1.1),
        attenuation=0.1 * random(VOLUME),
        collimator=orc.Collimator(0.5, 0.05, 10),
    ),
}


@pytest.mark.parametrize("name", TINY)
def test_derivatives_of_first_and_second_order(name):
    A = TINY[name]
    layer = orc.torch_module(A)
    x = torch.tensor(random(A.domain)[None], requires_grad=True)
    assert torch.autograd.gradcheck(layer, x, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(lambda x: layer(x) ** 3, x)


@pytest.mark.parametrize("name", [name for name in TINY if name != "SPECT"])
def test_the_layer_is_the_matrix(name):
    A = TINY[name]
    layer, matrix = orc.torch_module(A), A.matrix().toarray()
    units = torch.eye(A.domain.size, dtype=torch.float64).reshape(-1, *A.domain.shape)
    assert distance(layer(units).flatten(1).T.numpy(), matrix) < 1e-12
    assert distance(torch.func.jacrev(layer)(units[0]).numpy(), matrix) < 1e-12


@pytest.mark.parametrize("name", [name for name in LINEAR if name not in SEVERAL_UNKNOWNS])
def test_a_batch_with_channels_equals_one_at_a_time(name):
    op = LINEAR[name]("float32")
    layer = orc.torch_module(op)
    for plain, each in ((op, layer), (op.T, layer.T)):
        xs = np.array([random(plain.domain, seed) for seed in range(6)])
        found = each(torch.tensor(xs).unflatten(0, (2, 3)))
        assert found.shape == (2, 3, *plain.range.shape)
        assert distance(found.numpy(), [plain @ x for x in xs]) < 1e-5


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16])
def test_the_tensor_decides_the_precision_and_is_left_alone(dtype):
    A = small_projector(dtype="float32")
    x = torch.tensor(random(A.domain).T.copy(), dtype=dtype).T
    before = x.clone()
    y = orc.torch_module(A)(x)
    assert y.dtype == dtype
    assert torch.equal(x, before)
    exact = small_projector() @ x.double().numpy()
    assert distance(y.double().numpy(), exact) < max(torch.finfo(dtype).eps, 1e-14)


def test_it_behaves_like_any_other_module():
    A = small_projector()
    network = torch.nn.Sequential(orc.torch_module(A), orc.torch_module(A.T))
    x = torch.tensor(random(A.domain))
    for clone in (copy.deepcopy(network), pickle.loads(pickle.dumps(network)), network.float()):
        assert distance(clone(x).numpy(), A.T @ (A @ x.numpy())) < 1e-12
    assert not network.state_dict()
    assert network(x.to("meta")).device.type == "meta"
    assert network(x[None][:0]).shape == (0, *A.domain.shape)
    assert distance(flat(torch.vmap(network, 2)(x[..., None]).numpy()), network(x).numpy()) < 1e-12


def test_mistakes_are_named():
    A = small_projector()
    with pytest.raises(orc.InputError, match=r"last axes must be \(14, 12\)"):
        orc.torch_module(A)(torch.ones(3, 12, 14))
    with pytest.raises(orc.InputError, match="linear"):
        orc.torch_module(A - np.ones(A.range.shape))
    with pytest.raises(orc.InputError, match="torch_module"):
        A(torch.ones(14, 12, requires_grad=True))
    with pytest.raises(orc.InputError, match="torch_operator"):
        orc.LeastSquares(torch.nn.ReLU(), 0)


@pytest.mark.parametrize(
    "build",
    [
        lambda space: orc.Projector(space, beam("flat", turn(3))),
        lambda space: orc.SPECTProjector(space, beam("parallel", turn(3))),
        lambda space: orc.LeastSquares(odl.IdentityOperator(space), np.ones((4, 4))),
        lambda space: orc.lbfgs(odl.functionals.L2NormSquared(space)),
        lambda space: orc.torch_functional(space, torch.sum),
        lambda space: orc.TotalVariation(space**2),
        orc.Roughness,
        orc.unknowns,
        blobs().image,
    ],
)
def test_a_pytorch_space_is_refused_by_name(build):
    space = odl.uniform_discr([-1, -1], [1, 1], (4, 4), impl="pytorch")
    with pytest.raises(orc.InputError, match="holds PyTorch tensors"):
        build(space)


@pytest.mark.slow
def test_the_manuals_network_beats_fbp_on_unseen_phantoms():
    page = bench_unrolled.manual()
    unseen = page["random_scans"](8, seed=99)
    error = bench_unrolled.network_error(page["train"](100), unseen)
    assert error < 0.75 * bench_unrolled.fbp_error(page["A"], unseen)
