"""The CUDA source: compiled for real cards, run against the CPU, and run under the sanitizers."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import gpdask as gd
from gpdask import kernels as k
from gpdask.backend import get_backend
from gpdask.backend.fused.catalogue import MODULES
from gpdask.backend.fused.module import AGREEMENT, KernelModule
from gpdask.backend.fused.near_field import NearFieldKernels
from gpdask.backend.fused.neighbourhoods import NeighbourhoodKernels
from gpdask.backend.fused.program import example_points, example_program
from gpdask.backend.fused.search import SearchKernels
from gpdask.backend.fused.variogram import VariogramKernels
from gpdask.backend.fused.windows import WindowKernels
from gpdask.cli import kernel_checks, main
from gpdask.kernels.covariance import Covariance
from gpdask.kernels.geometry import Sphere
from gpdask.solvers.dispatch import only
from gpdask.spatial.neighbours import DeviceTree
from tests.backend import compile_kernels, emulator, strict_cupy
from tests.helpers import assert_close, scattered

each_module = pytest.mark.parametrize("module", MODULES, ids=lambda module: module.name)


def test_the_catalogue_has_every_source_file():
    folder = emulator.HEADER.parents[2] / "gpdask/backend/fused"
    assert {path.stem for path in folder.glob("*.cu")} == {module.name for module in MODULES}
    assert {c for c in KernelModule.__subclasses__() if "tests" not in c.__module__} == {*MODULES}


@each_module
def test_each_kernel_compiles_for_real_cards_with_no_spills(module):
    if not compile_kernels.compilers():
        emulator.unavailable("compiling for a GPU needs NVRTC or nvcc; see make check-kernels")
    for card in compile_kernels.CARDS:
        found = compile_kernels.usage(
            module.source(), card, next(iter(compile_kernels.compilers()))
        )
        assert found.keys() == module.signatures().keys()
        assert all(not usage.spills and not usage.stack for usage in found.values()), found


@each_module
def test_each_kernel_gives_the_answer_of_the_cpu(cuda, module):
    kernels = get_backend("cuda").kernels(module)
    strict_cupy.LAUNCHES.clear()
    for name, on_device, on_cpu in kernels.cases(7):
        assert kernels.difference(on_device(), on_cpu()) < AGREEMENT / 10, name
    if cuda == "stand-in":
        assert strict_cupy.LAUNCHES.keys() == module.signatures().keys()


@each_module
@pytest.mark.parametrize("sanitizer", ["thread", "address"])
def test_the_sanitizers_find_nothing(module, sanitizer):
    emulator.require_compiler()
    with strict_cupy.installed(sanitizer=sanitizer):
        module(get_backend("cuda")).check()


def replacing(old, new):
    def edit(source):
        assert source.count(old) == 1
        return source.replace(old, new)

    return edit


PLANTED = {
    "a barrier left out": (
        NeighbourhoodKernels,
        replacing("scales()[j] = scale;\n      }\n      __syncthreads();", "scales()[j] = scale;}"),
        "thread",
        "data race",
    ),
    "two blocks write one place": (
        VariogramKernels,
        replacing("out[(int64)blockIdx.x * 3 * BINS + at]", "out[at]"),
        "thread",
        "data race",
    ),
    "a read past an array": (
        SearchKernels,
        replacing("child < starts[level + 1]", "child <= starts[level + 1]"),
        "address",
        "heap-buffer-overflow",
    ),
    "a write past shared memory": (
        WindowKernels,
        replacing("corner = shared_memory();", "corner = shared_memory() + 1;"),
        "address",
        "heap-buffer-overflow",
    ),
    "a barrier that some threads miss": (
        NearFieldKernels,
        replacing("  double sums[WIDTH] = {};", "if (!active) return; double sums[WIDTH] = {};"),
        None,
        "part ways at a barrier",
    ),
}


@pytest.mark.parametrize("fault", PLANTED)
def test_a_planted_fault_is_caught(fault):
    emulator.require_compiler()
    module, edit, sanitizer, report = PLANTED[fault]
    caught = pytest.raises(emulator.KernelFault, match=report)
    with strict_cupy.installed(sanitizer=sanitizer, edit=edit), caught:
        module(get_backend("cuda")).check()


@pytest.mark.parametrize(
    ("planted", "cause"), [("noise[rows[i]] +", "CompileError"), ("noise[rows[i]]", "differs")]
)
def test_a_kernel_that_fails_its_check_is_named_and_the_map_is_still_right(planted, cause):
    emulator.require_compiler()

    def mapped(device):
        model = gd.Kriging(k.Exponential(1, 30), noise=0.1, neighbors=12, device=device)
        return model.fit(*scattered(200)).predict(scattered(30, seed=1)[0], True)

    with strict_cupy.installed(edit=lambda text: text.replace("noise[rows[i]] + jitter", planted)):
        with pytest.warns(gd.GpdaskWarning, match=f"neighbourhoods.cu failed .*{cause}"):
            assert_close(np.array(mapped("cuda")), np.array(mapped("cpu")), 1e-12)
        mapped("cuda")  # it has been said once, and a second warning would be an error
        assert get_backend("cuda").kernels(SearchKernels) is not None


def test_the_doctor_times_every_kernel_beside_the_cpu(cuda):
    lines, faults = zip(*kernel_checks.report(kernel_checks.measured(2)))
    assert not any(faults)
    assert all(name in "".join(lines) for module in MODULES for name in module.signatures())
    wrong = [("nearest", 1.0, 2.0, 1e-3), ("cells.cu", 0.0, 0.0, "CompileException()")]
    assert sum(fault for _, fault in kernel_checks.report(wrong)) == 2


KERNELS = [
    k.Matern(1, (30, 15), nu=1.2, azimuth=20) + k.Spherical(0.3, 40) + k.Nugget(0.05),
    k.Exponential(1, 20, axes=(0,)) * (k.Gaussian(2, 9, axes=(1,)) + k.Nugget(0.5, axes=(1,))),
    k.Nugget(2.0),
]


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("origin", [0, 5e6])
def test_one_device_function_serves_every_family_sum_and_product(cuda, kernel, origin):
    points = origin + scattered(140)[0].round(1)
    tile = Covariance(kernel, "cuda").tabulated().matrix(points, points[::3])
    assert_close(get_backend("cuda").to_host(tile), kernel(points, points[::3]), 1e-12)


def test_a_tile_on_the_sphere(cuda):
    points = scattered(50)[0] * [3, 0.8] - [150, 0]
    plain = Covariance(k.Exponential(1, 2e3) + k.Nugget(0.1), sphere=Sphere.around(points))
    tile = Covariance(plain.kernel, "cuda", plain.sphere, compiled=True).matrix(points, points)
    assert_close(get_backend("cuda").to_host(tile), plain.matrix(points, points), 1e-12)


@given(
    st.integers(0, 99), st.integers(1, 4), st.sampled_from([1, 31, 33, 1025, 1500]), st.booleans()
)
def test_the_search_finds_the_nearest_in_clusters_and_on_lattices(cuda, seed, d, n, lattice):
    random = np.random.default_rng(seed)
    points = random.normal(size=(n, d)) * 10.0 ** random.integers(-2, 3, (n, 1))
    places, count = random.normal(size=(9, d)) * 30, int(random.integers(1, min(n, 70) + 1))
    if lattice:
        points, places = points.round(), places.round()
    backend, apart = get_backend("cuda"), cdist(places, points)
    found = backend.kernels(SearchKernels).nearest(points, places, count, True, True)
    assert_close(backend.to_host(found.distances), np.sort(apart)[:, :count], 1e-12)
    expected = np.sort(np.argsort(apart, kind="stable")[:, :count])
    assert (np.sort(backend.to_host(found.members)) == expected)[found.settled].all()
    assert lattice or found.settled.all()


@given(st.integers(0, 99), st.integers(1, 40))
def test_the_near_field_adds_up_any_overlapping_blocks(cuda, seed, columns):
    random, backend, program = np.random.default_rng(seed), get_backend("cuda"), example_program()
    points, weights = example_points(200), random.normal(size=(200, columns))
    blocks = np.sort(random.integers(201, size=(seed % 7, 2, 2))).reshape(-1, 4)
    whole, expected = get_backend("cpu").loop("matrix")(program, points, points, False), 0 * weights
    for a, b, c, d in blocks:
        expected[a:b] += whole[a:b, c:d] @ weights[c:d]
    sums = backend.kernels(NearFieldKernels).block_sums(program, points, points, weights, blocks)
    assert_close(backend.to_host(sums), expected, 1e-11)


@pytest.mark.parametrize("sanitizer", ["thread", "address"])
def test_the_launches_of_a_map_with_blanks_and_blocks_pass_the_sanitizers(sanitizer):
    emulator.require_compiler()

    def mapped(device):
        model = gd.Kriging(KERNELS[0], max_distance=20, device=device).fit(*scattered(150))
        return np.array(model.predict(scattered(6, seed=1)[0], True, block=[[-1, 0], [1, 1]]))

    with strict_cupy.installed(sanitizer=sanitizer):
        assert_close(mapped("cuda"), mapped("cpu"), 1e-10)


def test_more_coordinates_than_shared_memory_holds_take_the_general_path(cuda):
    X = np.random.default_rng(0).normal(size=(300, 100))
    with only("iterative"):
        means = [
            gd.Kriging(k.Exponential(1, 20), noise=0.1, device=device)
            .fit(X, X[:, :3])
            .predict(X[:5])
            for device in ("cuda", "cpu")
        ]
    np.testing.assert_allclose(*means, atol=1e-5)


def test_a_search_whose_distances_would_overflow_stays_on_the_host(cuda):
    tree = DeviceTree(scattered(100)[0], "cuda")
    assert tree.search(np.array([[1e160, 0]]), 5, False) is None
    assert tree.search(np.array([[1e100, 0]]), 5, False) is not None
    with pytest.raises(ValueError, match="beyond 1e150"):
        gd.Kriging(k.Exponential(1, 20), neighbors=9).fit(*scattered(100)).predict([[-1.7e308, 5]])


def test_the_doctor_names_kernels_that_do_not_compile(capsys):
    emulator.require_compiler()
    with strict_cupy.installed(edit=lambda source: source + "\nbad!" * ("bin_pairs" in source)):
        assert main(["doctor", "--device", "cuda"]) == 1
    assert "variogram.cu failed" in capsys.readouterr().out
