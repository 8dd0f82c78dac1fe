import json

import numpy as np
import pytest
import tifffile
from PIL import Image
from samples import captured, noise, photo, shake
from scipy import ndimage
from scipy.io import savemat

import tvrestore
from tvrestore.files.psfs import read_psf
from tvrestore.psf.specs import disk, gaussian, motion

TABLE = np.array([[0, 0.125, 0], [0.25, 1.5, 0.5]])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "0 0.125 0\n0.25 1.5 0.5",
        "0,0.125,0\r\n0.25,1.5,0.5\r\n\r\n",
        "0, .125, 0,\n2.5e-1, 1.5, 5E-01,\n",
        "0;0,125;0\n0,25;1,5;0,5\n;;\n",
        "0\t0,125\t0\n0,25\t1,5\t0,5\n",
        "0 0,125 0\n0,25 1,5 0,5\n",
        '"0","0,125","0"\n"0,25","1,5","0,5"\n',
        "# measured in µm\nx1,x2,x3\n0,0.125,0\n0.25,1.5,0.5\n",
        "sep=;\nBead 3, día 2\n\na;b;c\n0;0,125;0\n0,25;1,5;0,5\n",
        ",0,1,2\n0,0,0.125,0\n1,0.25,1.5,0.5\n",
        "0,1,2\n0,0.125,0\n0.25,1.5,0.5\n",
        " \tX0\tX1\tX2\nY0\t0\t0.125\t0\nY1\t0.25\t1.5\t0.5\n",
        "[[0, 0.125, 0], [0.25, 1.5, 0.5]]",
    ],
)
def test_tables_as_people_save_them(tmp_path, text, encoding):
    (tmp_path / "psf.csv").write_bytes(text.encode(encoding))
    np.testing.assert_array_equal(read_psf(tmp_path / "psf.csv").kernel, TABLE)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("hello", "no table"),
        ("0 0\n0 0", "all zero"),
        ("1 2 3\n4 5\n6 7 8", "line 2 has 2 values"),
        ("1,2,3\n4,x,6\n7,8,9", "line 2 has 'x'"),
        ("1,2,3\n4,5,6\n7,x,y", "line 3"),
        ("#DIV/0!,2,3\n4,5,6", "line 1 has '#DIV/0!'"),
        ("1 nan\n2 3", "NaN"),
        ("0,25\n0,5\n0,25", "decimal commas"),
        ("12;1.024;12\n20;2.048;20", "thousands"),
    ],
)
def test_a_doubtful_table_is_refused_by_name_and_cause(tmp_path, text, message):
    (tmp_path / "psf.txt").write_text(text)
    with pytest.raises(ValueError, match=rf"psf\.txt.*{message}"):
        read_psf(tmp_path / "psf.txt")


def test_images_and_mat_files(tmp_path):
    levels = (TABLE * 160).astype(np.uint8)
    Image.fromarray(levels).convert("RGBA").save(tmp_path / "a.png")
    savemat(tmp_path / "a.mat", {"image": np.ones((9, 9)), "PSF": levels, "scale": 2})
    for name in ("a.png", "a.mat"):
        np.testing.assert_array_equal(read_psf(tmp_path / name).kernel, levels)


@pytest.mark.parametrize("sigma", [0, 3])
def test_a_background_is_taken_away(tmp_path, sigma):
    clean = np.pad(gaussian(2), 40)
    tifffile.imwrite(tmp_path / "bead.tif", 100 + 1e5 * clean + sigma * noise(clean.shape))
    stored = read_psf(tmp_path / "bead.tif")
    assert (
        abs(stored.kernel / stored.kernel.sum() - clean).sum() < 0.02 and stored.kernel.min() == 0
    )
    assert "background" in stored.notes[0]


@pytest.mark.parametrize(
    "kernel", [np.ones((9, 9)), gaussian(3)[6:-6, 6:-6], gaussian(2), disk(5), shake()]
)
def test_a_kernel_without_background_is_left_alone(tmp_path, kernel):
    np.save(tmp_path / "psf.npy", kernel)
    np.testing.assert_array_equal(read_psf(tmp_path / "psf.npy").kernel, kernel)


def test_a_frame_larger_than_the_image_will_do(cli):
    np.save("a.npy", photo(20, 20))
    for name, kernel in (("small", disk(2)), ("large", np.pad(disk(2), 50))):
        np.save("psf.npy", kernel)
        cli("deblur", "a.npy", "--psf", "psf.npy", "-o", f"{name}.npy")
    np.testing.assert_allclose(np.load("small.npy"), np.load("large.npy"), atol=1e-9)


@pytest.mark.parametrize("name", ["psf.tif", "psf.npy", "psf.csv", "psf.mat"])
def test_a_saved_estimate_gives_the_same_result(cli, name):
    planes = [captured(photo(90, 90), kernel)[0][:70, :70] for kernel in (shake(11), disk(3))]
    tifffile.imwrite("a.tif", np.float32(planes if name == "psf.tif" else planes[0]))
    cli("deblur", "a.tif", "-o", "first.tif", "--save-psf", name)
    cli("deblur", "a.tif", "-o", "second.tif", "--psf", name)
    np.testing.assert_array_equal(tifffile.imread("first.tif"), tifffile.imread("second.tif"))
    assert not np.array_equal(tifffile.imread("first.tif"), tifffile.imread("a.tif"))


def test_the_psf_command(cli):
    np.save("a.npy", captured(photo(130, 130), disk(3))[0])
    record = json.loads(cli("psf", "a.npy", "-o", "psf.png", "--json").stdout)
    assert record["kind"] == "disk" and list(read_psf("psf.png").kernel.shape) == record["shape"]


def test_version_one_of_the_stamp_still_opens(tmp_path):
    stamp = '# tvrestore-psf {"version":1,"shape":[2,1,1,2],"caution":[1.0,3.0]}'
    (tmp_path / "psf.txt").write_text(f"{stamp}\n0.5 0.5\n0.25 0.75\n")
    stored = read_psf(tmp_path / "psf.txt")
    assert (stored.kernel.tolist(), stored.errors) == ([[[[0.5, 0.5]]], [[[0.25, 0.75]]]], [1, 3])


@pytest.mark.parametrize("camera", ["[[2.2,0,false]]", "[[0.5,0.1,true]]", "[2.2]", "3"])
def test_a_damaged_camera_in_the_stamp_is_named(camera, tmp_path):
    stamp = f'# tvrestore-psf {{"version":2,"shape":[1,2],"caution":[1],"camera":{camera}}}'
    (tmp_path / "psf.txt").write_text(f"{stamp}\n0.5 0.5\n")
    with pytest.raises(ValueError, match=r"psf\.txt: the camera in its stamp is damaged"):
        read_psf(tmp_path / "psf.txt")


BEAD = ndimage.gaussian_filter(np.pad([[[1.0]]], [(8, 7), (12, 12), (12, 11)]), (1.5, 1, 1))


@pytest.mark.parametrize(
    "kernel", [np.pad(gaussian(1), 9), np.pad(motion(9, 0), 3), gaussian(2), BEAD]
)
def test_a_psf_in_fft_order_is_recognised(tmp_path, kernel):
    np.save(tmp_path / "k.npy", np.fft.ifftshift(kernel))
    stored = read_psf(tmp_path / "k.npy")
    assert np.allclose(stored.kernel, kernel, atol=1e-4) and "FFT order" in stored.notes[0]
    image, brief = np.broadcast_to(photo(20, 20), (6, 20, 20)), {"weight": 1e-3, "max_iter": 2}
    with pytest.warns(tvrestore.RestorationWarning, match="FFT order"):
        restored = tvrestore.deblur(image, np.fft.ifftshift(kernel), **brief)
    np.testing.assert_allclose(restored, tvrestore.deblur(image, kernel, **brief), atol=1e-6)


@pytest.mark.parametrize(
    "kernel",
    [[[1, 0, 0, 0, 1]], np.eye(9), np.ones((5, 5)), shake(), 1 - np.pad(np.ones((7, 7)), 1)],
)
def test_other_kernels_are_left_in_their_order(tmp_path, kernel):
    np.save(tmp_path / "k.npy", kernel)
    assert np.array_equal(read_psf(tmp_path / "k.npy").kernel, kernel)


@pytest.mark.parametrize("kernel", [np.pad(gaussian(1.5), 14), BEAD[3:-2]])
def test_a_bead_off_the_middle_of_a_wide_frame_is_centred(tmp_path, kernel):
    moved = np.roll(kernel, (4, -3), (-2, -1))
    np.save(tmp_path / "k.npy", moved)
    stored = read_psf(tmp_path / "k.npy")
    peak = np.unravel_index(stored.kernel.argmax(), stored.kernel.shape)
    assert peak == tuple(n // 2 for n in stored.kernel.shape) and "centred" in stored.notes[-1]
    with pytest.warns(tvrestore.RestorationWarning, match="5 px from the centre"):
        tvrestore.Restorer(moved)


@pytest.mark.parametrize("planes", [(), (7,)])
def test_a_field_of_beads_is_not_a_psf(cli, planes):
    points = np.zeros((*planes, 60, 60))
    points[..., [10, 30, 45], [40, 12, 44]] = [1, 0.6, 0.8]
    field = 900 * ndimage.gaussian_filter(points, 1.5) + 50 + noise(points.shape)
    tifffile.imwrite("beads.tif", np.float32(field))
    assert "3 separate beads" in cli("deblur", "a.png", "--psf", "beads.tif", status=2).stderr


@pytest.mark.parametrize("ratio", [2, 0.75])
def test_a_psf_is_resampled_to_the_images_voxels(cli, ratio):
    def bead(zoom):
        return ndimage.gaussian_filter(np.pad([[[1.0]]], 14), (2, 1.8 * zoom, 1.8 * zoom))

    sizes = {"PhysicalSizeZ": 300, "PhysicalSizeY": 100 / ratio, "PhysicalSizeX": 100 / ratio}
    sizes |= {f"{name}Unit": "nm" for name in sizes}
    tifffile.imwrite("psf.ome.tif", np.float32(bead(ratio)), metadata={"axes": "ZYX"} | sizes)
    scales = {"resolution": (10, 10), "metadata": {"axes": "ZYX", "unit": "um", "spacing": 0.3}}
    tifffile.imwrite("a.tif", np.float32(noise((6, 12, 12))), imagej=True, **scales)
    done = cli("deblur", "a.tif", "--psf", "psf.ome.tif", "--max-iter", 1, "--save-psf", "k.npy")
    used, wanted = read_psf("k.npy").kernel, bead(1)
    middle = tuple(slice(n // 2 - 6, n // 2 + 7) for n in used.shape)
    np.testing.assert_allclose(used[middle], wanted[8:-8, 8:-8, 8:-8], atol=0.03 * wanted.max())
    assert "resampled the PSF" in done.stderr


def test_a_trail_with_knots_is_not_several_beads(tmp_path):
    kernel = np.zeros((25, 25))
    kernel[12, 3:22] = 0.06
    kernel[11:14, 2:5] = kernel[11:14, 11:14] = kernel[11:14, 20:23] = 1
    np.save(tmp_path / "k.npy", kernel)
    np.testing.assert_allclose(
        *(k / k.sum() for k in (read_psf(tmp_path / "k.npy").kernel, kernel))
    )
