import numpy as np
import pytest
from scipy.ndimage import convolve

import odlrecon as orc
from tests.helpers import beam, blobs, dense, distance, hessian_of, random, turn

torch = pytest.importorskip("torch")

SPACE = orc.image_space((20, 18), (3.6, 4), dtype="float64")
A = orc.Projector(SPACE, beam("parallel", turn(20, 180), 30, 3))
TRUTH = blobs().image(SPACE)
LAYER = orc.torch_module(A)
NOISE = np.random.default_rng(0).normal(0, 0.01, A.range.shape)


def hardened(x):
    """The line integrals that two energies give together."""
    z = LAYER(x)
    return -torch.log(0.5 * torch.exp(-0.6 * z) + 0.5 * torch.exp(-1.4 * z))


F = orc.torch_operator(SPACE, A.range, hardened)
Y = F @ TRUTH + NOISE
TV = orc.TotalVariation(SPACE, eps=1e-6)


def three_lines(x):
    across = torch.diff(x, dim=0, prepend=x[:1])
    along = torch.diff(x, dim=1, prepend=x[:, :1])
    return torch.sqrt(across**2 + along**2 + 1e-6).sum()


def test_a_regularizer_with_no_gradient_written_equals_its_twin():
    ours = orc.torch_functional(SPACE, three_lines)
    data = orc.LeastSquares(A, A @ TRUTH + NOISE)
    assert distance(*(orc.lbfgs(data + 0.1 * f, tol=1e-9) for f in (ours, TV))) < 1e-6
    assert distance(*(hessian_of(f, TRUTH) for f in (ours, TV))) < 1e-10
    weights = [orc.choose_weight(data, f, solver=orc.lbfgs, tol=1e-4).weight for f in (ours, TV)]
    assert weights[0] == pytest.approx(weights[1], rel=0.1)


def test_the_jacobian_is_the_closed_form():
    z = (A @ TRUTH).ravel()
    slopes = (0.6 + 1.4 * np.exp(-0.8 * z)) / (1 + np.exp(-0.8 * z))
    J = F.derivative(TRUTH)
    assert distance(dense(J), slopes[:, None] * A.matrix().toarray()) < 1e-12
    assert orc.check_adjoint(J)


@pytest.mark.parametrize(
    ("solve", "options"),
    [
        (orc.gp_bb, {}),
        (orc.ordered_subsets, {"n_iter": 300}),
        (orc.fista, {}),
        (orc.pdhg, {}),
        (orc.admm, {}),
    ],
)
def test_a_nonlinear_model_works_in_every_solver(solve, options):
    objective = orc.LeastSquares(F, Y) + 0.1 * TV
    expected = orc.lbfgs(objective)
    linear = orc.lbfgs(orc.LeastSquares(A, Y) + 0.1 * TV)
    assert distance(expected, TRUTH) < 0.5 * distance(linear, TRUTH)
    assert distance(solve(objective, **options), expected) < 0.01


def test_a_nonlinear_model_gets_a_weight_however_it_is_written():
    identity = orc.as_operator(np.eye(A.range.size), A.range, A.range)
    choices = [
        orc.choose_weight(data, TV)
        for data in (orc.LeastSquares(F, Y), orc.LeastSquares(identity, Y) @ F)
    ]
    assert choices[0].weight == pytest.approx(choices[1].weight, rel=0.1)
    others = [orc.lbfgs(orc.LeastSquares(F, Y) + w * TV) for w in (0.01, 0.03, 0.1, 0.3)]
    assert distance(choices[0].result, TRUTH) < 1.25 * min(distance(x, TRUTH) for x in others)


def test_the_predicted_noise_of_a_nonlinear_model_is_the_measured_one():
    def objective(y):
        return orc.LeastSquares(F, y) + 30 * orc.Roughness(SPACE)

    def reconstruct(y, x0):
        return orc.lbfgs(objective(y), x0, bounds=None, variant="projected", tol=1e-5)

    maps = orc.noise_maps(reconstruct, Y, 1e4, n=8, seed=0)
    predicted = orc.predict_noise(objective(Y), maps.image, 1e4, n=8, seed=0)
    assert maps.std.mean() == pytest.approx(predicted.std.mean(), rel=0.1)


@pytest.mark.parametrize("method", [orc.tv, orc.cgls, orc.sirt, orc.em_tv, orc.pocs_tv, orc.fbp])
def test_a_linear_method_refuses_a_nonlinear_model(method):
    with pytest.raises(orc.InputError, match=r"linear|geometry"):
        method(F, abs(Y))


def test_a_network_keeps_its_weights_and_its_precision():
    torch.manual_seed(0)
    network = torch.nn.Sequential(torch.nn.Conv2d(1, 2, 3, padding=1), torch.nn.Softplus())
    f = orc.torch_functional(SPACE, lambda x: network(x[None, None]).sum())
    x = torch.tensor(random(SPACE), dtype=torch.float32, requires_grad=True)
    (expected,) = torch.autograd.grad(network(x[None, None]).sum(), x)
    with torch.inference_mode():
        assert distance(f.gradient(random(SPACE)) * SPACE.cell_volume, expected.numpy()) < 1e-6
    assert all(weight.grad is None for weight in network.parameters())


def test_a_module_is_a_denoiser():
    network = torch.nn.Conv2d(1, 1, 3, padding=1, bias=False)
    kernel = np.outer([1, 4, 1], [1, 4, 1]) / 36
    network.weight.data[:] = torch.tensor(kernel)
    data = orc.LeastSquares(A, A @ TRUTH + NOISE)
    by_hand = orc.plug_and_play(data, lambda x: convolve(x, kernel, mode="constant"), n_iter=5)
    assert distance(orc.plug_and_play(data, network, n_iter=5), by_hand) < 1e-4


def test_the_device_is_used():
    with pytest.raises(orc.InputError, match="cannot use the device"):
        orc.torch_functional(SPACE, torch.sum, device="abacus")
    seen = []
    with pytest.raises(orc.InputError, match="must return a tensor"):
        orc.torch_operator(SPACE, SPACE, lambda x: seen.append(x.device.type), device="meta")(TRUTH)
    assert seen == ["meta"]


@pytest.mark.parametrize(
    ("value", "words"),
    [
        (lambda x: x, "Sum it"),
        (lambda x: x.sum().item(), "must return a tensor"),
        (lambda x: np.abs(x).sum(), "neither NumPy"),
        (lambda x: torch.nn.BatchNorm1d(18)(x).sum(), "training mode"),
        (lambda x: torch.nn.Conv2d(1, 1, 3)(x).sum(), "a batch and a channel"),
        (lambda x: x.detach().sum(), "cannot follow"),
        (lambda x: torch.diff(x).square().sqrt().sum(), "Round the corner"),
        (lambda x: torch.nn.Dropout()(x + 1).square().sum(), "eval"),
    ],
)
def test_mistakes_are_named(value, words):
    torch.manual_seed(0)
    with pytest.raises(orc.InputError, match=words):
        orc.lbfgs(orc.LeastSquares(A, Y) + orc.torch_functional(SPACE, value))


def test_a_corner_that_autograd_hides_is_not_linearised():
    corners = orc.torch_functional(SPACE, lambda x: x.diff().abs().sum())
    with pytest.raises(orc.InputError, match="has corners"):
        orc.predict_noise(orc.LeastSquares(A, Y) + corners, TRUTH, 1e4)
