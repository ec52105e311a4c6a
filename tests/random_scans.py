"""Seeded scans of random objects, as a laboratory hands them over. They do not use the library."""

from types import SimpleNamespace

import numpy as np

DIRT = ("zingers", "wild cell", "blank run", "blank views", "spoilt flat", "displaced", "clipped")


def ellipse(angles, u, centre, half_axes, turn):
    squared = (half_axes[0] * np.cos(angles - turn)) ** 2 + (
        half_axes[1] * np.sin(angles - turn)
    ) ** 2
    s = u - centre[0] * np.cos(angles) - centre[1] * np.sin(angles)
    return 2 * np.prod(half_axes) * np.sqrt(np.maximum(squared - s**2, 0)) / squared


def pick(rng, **chances):
    return str(rng.choice(list(chances), p=np.divide([*chances.values()], sum(chances.values()))))


def crossings(scan, shape, shifts):
    """Where each ray enters and leaves an ellipsoid. A cell is 1 wide at the axis."""
    _, centre, half_axes, turn = shape
    a = (scan.angles - turn)[:, None, None]
    u = np.arange(scan.columns)[:, None] - scan.axis - shifts[:, None, None]
    v = np.arange(scan.rows) - (scan.rows - 1) / 2
    cos, sin = np.cos(a), np.sin(a)
    x = centre[0] * np.cos(turn) + centre[1] * np.sin(turn)
    y = centre[1] * np.cos(turn) - centre[0] * np.sin(turn)
    point = (u * cos - x, u * sin - y, v - centre[2])
    ray = (u * cos / scan.source - sin, u * sin / scan.source + cos, v / scan.source)
    p, q = ([each / n for each, n in zip(w, half_axes, strict=True)] for w in (point, ray))
    pp, pq, qq = (sum(map(np.multiply, *pair)) for pair in ((p, p), (p, q), (q, q)))
    half = np.sqrt(np.maximum(pq**2 - qq * (pp - 1), 0)) / qq
    length = np.sqrt(sum(each**2 for each in ray))
    return length * (-pq / qq - half), length * (-pq / qq + half)


def projections(scan, shifts):
    """Line integrals, or the activity that is seen through the body, with two rays to a cell."""
    total = 0
    for side in (-0.25, 0.25):
        edge = crossings(scan, scan.shapes[0], shifts + side)[1]
        for shape in scan.shapes:
            near, far = crossings(scan, shape, shifts + side)
            if scan.beam == "emission":
                near, far = (np.exp(scan.mu * (each - edge) * (far > near)) for each in (near, far))
            total = total + shape[0] * (far - near)
    return np.maximum(total, 0) / total.max()


def random_object(rng, kind, size, height):
    """Ellipsoids as (value, centre, half axes, turn). The first holds the others."""
    is_centred = kind in ("round", "hollow", "symmetric")
    centre = np.r_[rng.uniform(-1, 1, 2) * size * (0 if is_centred else rng.choice([0.1, 0.3])), 0]
    size -= np.hypot(*centre[:2]) / 2
    half_axes = np.array([size, size * (1 if is_centred else rng.uniform(0.6, 1)), height])
    half_axes[1] *= rng.uniform(0.05, 0.15) if kind == "plate" else 1
    shapes = [(float(kind not in ("scattered", "wires")), centre, half_axes, rng.uniform(0, np.pi))]
    wall = rng.uniform(0.6, 0.92)
    if kind == "hollow":
        shapes.append((-1, centre, wall * half_axes, 0))
    counts = {"symmetric": 0, "round": rng.integers(1, 3), "hollow": rng.integers(1, 3)}
    for _ in range(counts.get(kind, rng.integers(2, 8))):
        way, z = rng.uniform(0, 7), rng.uniform(-0.4, 0.4) * min(height, size)
        place = half_axes[1] * rng.uniform(0.15, 0.55) * np.array([np.cos(way), np.sin(way), 0])
        radii = np.maximum(size * rng.uniform(0.05, 0.25, 3), 1)
        value = rng.choice([-1, 1, 1]) * rng.uniform(0.3, 1)
        if rng.random() < 0.15:  # a dense bead
            radii, value = np.full(3, rng.uniform(1, 2)), rng.uniform(4, 12)
        radii = np.array([0.8, 0.8, height]) if kind == "wires" else radii
        value = value if kind in ("body", "round") else abs(value)
        shapes.append((value, centre + place + [0, 0, z], radii, rng.uniform(0, np.pi)))
    return shapes


def random_scanner(rng):
    scan = SimpleNamespace(beam=pick(rng, parallel=40, fan=25, cone=18, emission=17))
    is_divergent, is_emission = scan.beam in ("fan", "cone"), scan.beam == "emission"
    is_3d = scan.beam == "cone" or (scan.beam != "fan" and rng.random() < 0.3)
    scan.columns = int(rng.integers(48, 97 if is_3d or is_emission else 320))
    scan.rows = int(rng.integers(8, scan.columns + 1)) if is_3d else 1
    scan.views = round(30 * (6 if is_3d or is_emission else 24) ** rng.random())
    scan.source = scan.columns * rng.uniform(1.2, 6) if is_divergent else np.inf
    scan.turn = pick(
        rng, full=4, half=0 if is_divergent else 1 if is_emission else 4, short=1 + is_divergent / 2
    )
    least = 180 + np.rad2deg(2 * np.arctan(scan.columns / 2 / scan.source))
    other = rng.choice([rng.uniform(90, 170), rng.uniform(190, 340)])
    short = least + rng.uniform(0, 15) if is_divergent else other
    scan.arc = np.deg2rad({"full": 360, "half": 180, "short": short}[scan.turn])
    scan.arc *= -1 if is_divergent and rng.random() < 0.2 else 1
    scan.repeats = scan.turn != "short" and not is_emission and rng.random() < 0.25
    scan.angles = np.linspace(0, scan.arc, scan.views, endpoint=scan.repeats)
    scan.fit = pick(rng, whole=7, truncated=2 * (not is_emission), offset=scan.turn == "full")
    off = rng.uniform(-0.08, 0.08) if scan.fit != "offset" else rng.choice([-0.3, 0.3])
    scan.fit = "whole" if is_emission else scan.fit
    scan.axis = (scan.columns - 1) / 2 + scan.columns * off * (not is_emission)
    return scan


def random_scan(seed):
    """``stored`` is the file's array, and ``options`` are what its owner tells `load`.

    ``data`` has the same noise and no dirt, and the axes (view, column, row).
    """
    rng = np.random.default_rng(seed)
    scan = random_scanner(rng)
    sides = scan.axis, scan.columns - 1 - scan.axis
    reach = max(sides) if scan.fit == "offset" else min(sides)
    size = reach * (rng.uniform(1.3, 2) if scan.fit == "truncated" else rng.uniform(0.4, 0.75))
    size = min(size, 0.55 * scan.source)
    scan.kind = pick(rng, body=47, round=15, hollow=15, scattered=8, symmetric=5, wires=5, plate=5)
    scan.kind = "body" if (scan.kind, scan.fit) == ("hollow", "truncated") else scan.kind
    height = rng.choice([size, 30 * size]) if scan.rows > 1 else 30 * size
    scan.shapes = random_object(rng, scan.kind, size, height)
    for _, centre, _, _ in scan.shapes[1:]:  # the inserts lie in the rows
        centre[2] *= min(1, (scan.rows - 1) / size)
    scan.mu = rng.uniform(0.5, 2) / size

    is_emission = scan.beam == "emission"
    scan.dirt = str(rng.choice(DIRT[: 4 if is_emission else None])) * (rng.random() < 0.4)
    scan.has_counts = scan.dirt in ("zingers", "spoilt flat", "clipped") or rng.random() < 0.3
    y = projections(scan, np.zeros(scan.views))
    scan.is_round = np.linalg.norm(y - y.mean(axis=0)) < 0.01 * np.linalg.norm(y)
    displaced = None
    if scan.dirt == "displaced":
        views = rng.choice(scan.views, rng.choice([1, 1 + scan.views // 20]))
        views[0] *= rng.random() < 0.5
        shifts = np.zeros(scan.views)
        shifts[views] = rng.choice([-1, 1]) * rng.uniform(0.06, 0.2) * scan.columns
        displaced = projections(scan, shifts)

    scan.options = {}
    stored = (
        measured_counts(rng, scan, y) if is_emission else measured_x_rays(rng, scan, y, displaced)
    )
    spoil(rng, scan, stored)

    if np.isfinite(scan.source):
        lengths = {"source_origin": scan.source, "source_detector": 2 * scan.source}
        scan.options |= {"det_spacing": 2, **lengths}
    if is_emission or rng.random() < 0.4:
        scan.options["arc"] = scan.views * scan.angles[1]
    scan.order = (0, 1) if scan.rows == 1 else (0, 2, 1)
    if rng.random() < 0.5:
        scan.order = tuple(rng.permutation(len(scan.order)).tolist())

    def as_stored(array):
        return (array[..., 0] if scan.rows == 1 else array).transpose(scan.order)

    scan.stored = as_stored(stored)
    if np.ndim(scan.options.get("flat")):
        scan.options["flat"] = as_stored(scan.options["flat"])
    return scan


def measured_counts(rng, scan, y):
    from scipy.ndimage import gaussian_filter

    y = gaussian_filter(y, (0, 1.2, 1.2), mode="nearest")
    scan.data = rng.poisson(y * 10 ** rng.uniform(1, 2.7)).astype(float)
    scan.options["emission"] = True
    return scan.data.copy()


def measured_x_rays(rng, scan, y, displaced):
    depth, photons = rng.uniform(0.5, 3), 10 ** rng.uniform(3.3, 5.5)
    noise = rng.normal(size=y.shape) * np.exp(depth * y / 2) / np.sqrt(photons)
    scan.data = depth * y + noise
    seen = scan.data if displaced is None else depth * displaced + noise
    if not scan.has_counts:
        has_offset = scan.fit != "truncated" and rng.random() < 0.3
        return seen + has_offset * rng.uniform(-0.02, 0.1) * depth
    air = 67000 if scan.dirt == "clipped" else 12000

    def readings(values):
        return np.clip(air * np.exp(-values), 0, 65535).round().astype(np.uint16)

    if scan.dirt == "spoilt flat" or scan.fit == "truncated" or rng.random() < 0.7:
        flats = readings(rng.normal(size=(10, *y.shape[1:])) / np.sqrt(10 * photons))
        scan.options["flat"] = flats
    return readings(seen)


def spoil(rng, scan, stored):
    def cells(count):
        return tuple(rng.integers(size, size=count) for size in stored.shape)

    if scan.dirt == "zingers":
        stored[cells(12)] = rng.uniform(2, 5, 12) * stored.max()
    elif scan.dirt == "wild cell":
        is_signed = stored.dtype.kind == "f" and scan.beam != "emission"
        stored[cells(1)] = rng.choice([65535, -9999, 1e30]) if is_signed else 65535
    elif scan.dirt == "blank run":
        stored[-int(rng.integers(1, scan.views // 5 + 1)) :] = 0
    elif scan.dirt == "blank views":
        stored[rng.choice(scan.views, rng.integers(1, scan.views // 5 + 1), replace=False)] = 0
    elif scan.dirt == "spoilt flat":
        flat = scan.options["flat"][rng.integers(10)]
        if rng.random() < 0.5:
            flat[cells(3)[1:]] = 60000
        else:  # the object was still in the beam, or the shutter was closed
            flat[...] = stored[0] * rng.integers(2)
