#!/usr/bin/env python3
"""Reproduce the figures of docs/quality.md, beside scikit-image's. That page lists the data."""

import argparse
import sys
from itertools import cycle, product
from pathlib import Path

import numpy as np
import tifffile
import torch
from pairs import errors, grey, picture, scored
from PIL import Image
from scipy import io, ndimage, signal
from simulation import as_jpeg, exposed, rolled, trail
from skimage import data, filters, metrics, restoration

import tvrestore
from tvrestore.imaging.tone import SRGB
from tvrestore.psf import specs

RIM, REACH = 15, 5
SAMPLES = """astronaut brick camera chelsea coffee coins grass gravel hubble_deep_field
immunohistochemistry moon page rocket text"""


def psnr(image, truth, peak=1.0):
    error = metrics.mean_squared_error(truth, image)
    return min(10 * np.log10(peak**2 / error), 100) if error else 100


def shifted_psnr(image, truth):
    """Levin's score: without a rim, at the best shift, in quarter pixels."""
    target = truth[RIM:-RIM, RIM:-RIM]
    area = image[RIM - REACH : REACH - RIM, RIM - REACH : REACH - RIM].astype(float)
    energy = signal.fftconvolve(area**2, np.ones_like(target), "valid")
    misfit = energy - 2 * signal.correlate(area, target, "valid")
    corner = np.add(np.unravel_index(misfit.argmin(), misfit.shape), RIM - REACH - 1)
    views = np.lib.stride_tricks.sliding_window_view(image, target.shape)
    errors = (views[corner[0] : corner[0] + 3, corner[1] : corner[1] + 3] - target).reshape(9, -1)
    tents = (1 - abs(np.arange(-3, 4)[:, None] / 4 - [-1, 0, 1])).clip(0)
    blends = np.kron(tents, tents)
    return -10 * np.log10(((blends @ (errors @ errors.T)) * blends).sum(1).min() / target.size)


def found(folder, pattern):
    paths = sorted(folder.glob(pattern))
    if not paths:
        raise FileNotFoundError(f"nothing matches {folder / pattern}")
    return paths


def shakes(folder):
    cases = map(io.loadmat, found(folder, "levin09/*.mat"))
    return [(case["x"], case["y"], np.rot90(case["f"], 2)) for case in cases]


def photographs(folder):
    for path in found(folder, "sharp/*.png"):
        plane = np.asarray(Image.open(path).convert("L")) / 255
        yield plane[tuple(slice(n // 2 - 160, n // 2 + 160) for n in plane.shape)]


def blurred(sharp, psf):
    """The blurred picture without wrapping, and the part of the sharp one that it covers."""
    rim = len(psf) // 2
    return signal.fftconvolve(sharp, psf, "valid").clip(0), sharp[rim:-rim, rim:-rim]


def captured(sharp, psf, sigma):
    clean, truth = blurred(sharp, psf)
    noisy = clean + np.random.default_rng(0).normal(0, sigma, clean.shape)
    return (255 * noisy).round().clip(0, 255) / 255, truth


def restored(image, psf="auto", **options):
    return tvrestore.deblur(image.astype(np.float32), psf, **options)


def best_lucy(image, psf, score):
    """scikit-image's Richardson-Lucy at its best count, which only the truth can tell."""
    counts = (1, 2, 3, 5, 8, 12, 20, 30, 50, 80)
    return max(score(restoration.richardson_lucy(image, psf, n, clip=False)) for n in counts)


def known(folder):
    methods = {
        "input": lambda y, k: y,
        "scikit-image Richardson-Lucy, 30": lambda y, k: restoration.richardson_lucy(y, k, 30),
        "scikit-image unsupervised Wiener": lambda y, k: restoration.unsupervised_wiener(
            y, k, rng=0
        )[0],
        "tvrestore, tv": lambda y, k: restored(y, k, regularizer="tv"),
        "tvrestore": restored,
    }
    cases = shakes(folder)
    return {
        name: [shifted_psnr(run(y, k), x) for x, y, k in cases] for name, run in methods.items()
    }


def blind(folder):
    return {"tvrestore": [shifted_psnr(restored(y), x) for x, y, _ in shakes(folder)]}


def weight(folder):
    kernels = [specs.gaussian(2), specs.disk(4), np.eye(11) / 11, shakes(folder)[0][2]]
    losses = []
    for index, sharp in enumerate(photographs(folder)):
        psf = kernels[index % 4]
        image, truth = captured(sharp, psf, (0.003, 0.01, 0.04)[index % 3])
        chosen = float(tvrestore.Restorer(psf, max_iter=1)(torch.tensor(image)).weight)
        scores = [psnr(restored(image, psf, weight=chosen * 2**n), truth) for n in range(-2, 3)]
        losses.append(max(scores) - scores[2])
    return {"dB lost to the best weight": losses}


def mild(folder):
    kernels = [specs.gaussian(1.5), specs.disk(3), np.eye(9) / 9, specs.disk(6)]
    shares = []
    for index, sharp in enumerate(photographs(folder)):
        image, truth = captured(sharp, kernels[index % 4], 0.005)
        outputs = (restored(image), restored(image, kernels[index % 4]))
        gains = [shifted_psnr(output, truth) - shifted_psnr(image, truth) for output in outputs]
        shares.append(gains[0] / gains[1])
    return {"share of the true PSF's gain": shares}


def harmless(folder):
    return {"dB between input and output": [psnr(restored(p), p) for p in photographs(folder)]}


def scenes(folder):
    """Every sharp picture there is, as 8-bit RGB."""
    for pattern in ("sharp/*.png", "lai16/sharp/*.png", "lfdof/sharp/*.png", "kohler/Ground*"):
        for path in found(folder, pattern):
            yield np.asarray(Image.open(path).convert("RGB"))
    for name in SAMPLES.split():
        yield np.asarray(Image.fromarray(getattr(data, name)()).convert("RGB"))


def alarms(folder):
    """Three crops of each sharp picture, saved as JPEG. None should be changed."""
    random, qualities, verdicts = np.random.default_rng(1), cycle((60, 75, 85, 92, 95)), []
    for scene, side in product(scenes(folder), (256, 384, 560)):
        top, left = (random.integers(max(n - side, 0) + 1) for n in scene.shape[:2])
        crop = as_jpeg(scene[top : top + side, left : left + side], next(qualities))
        verdicts.append(tvrestore.estimate_psf(np.moveaxis(crop, -1, 0))[0].verdict)
    return {
        f"of {len(verdicts)} sharp crops, {verdict}": [verdicts.count(verdict)]
        for verdict in ("sharp", "not_found", "rings", "found")
    }


def camera(folder):
    """Simulated blur, through a tone curve and JPEG, with nothing known."""
    pictures = [data.astronaut(), data.coffee(), data.chelsea(), data.rocket()]
    pictures += [np.asarray(Image.open(path)) for path in found(folder, "sharp/kodim*.png")]
    settings = zip(cycle((70, 80, 90, 95, 85)), cycle((2.2, 1.8, 2.4)))
    gains = {}
    for index, scene in enumerate(pictures):
        kernels = {
            "Gaussian": specs.gaussian(1.2 + 0.25 * index),
            "defocus": specs.disk(3 + 1.5 * index),
            "short shake": trail(9 + 2 * index, index),
            "long shake": trail(30 + 4 * index, 10 + index),
        }
        for name, kernel in kernels.items():
            quality, gamma = next(settings)
            seen, truth = exposed((scene / 255) ** gamma, kernel, quality, gamma)
            after, before = (
                shifted_psnr(image.mean(2) / 255, truth.mean(2) / 255)
                for image in (tvrestore.deblur(seen, channel_axis=-1), seen)
            )
            gains.setdefault(f"dB gained on {name}", []).append(after - before)
    return gains


def twins(folder, pattern, twin, reduction=1):
    """Scores each picture that matches against the file that `twin` names for it."""
    paths = found(folder, pattern)
    return scored((picture(path, reduction), picture(twin(path), reduction)) for path in paths)


def in_sharp(path):
    return path.parents[1] / "sharp" / (path.stem.split("_kernel")[0] + path.suffix)


def lens(folder):
    return twins(folder, "lens/blur/*.jpg", in_sharp, reduction=4)


def moving(folder):
    return twins(folder, "moving/blur/*.png", in_sharp)


def lai(folder):
    return twins(folder, "lai16/uniform/*.png", in_sharp)


def lfdof(folder):
    return twins(folder, "lfdof/blur/*.png", in_sharp)


def kohler(folder):
    return twins(folder, "kohler/Blurry*.png", lambda p: p.with_name(f"GroundTruth{p.stem[6]}.jpg"))


def fused(cases):
    """For each list of frames and its truth."""
    rows = [
        [psnr_of(one, truth) for one in (*frames, tvrestore.fuse(frames, channel_axis=-1))]
        for frames, truth in cases
    ]
    return {"best frame": [max(row[:-1]) for row in rows], "fused": [row[-1] for row in rows]}


def psnr_of(image, truth):
    return -10 * np.log10(np.mean(errors(grey(image), grey(truth)) ** 2))


def bursts(folder):
    """Three of Köhler's shakes at a time: short ones, middling ones and the longest."""
    return fused(
        (
            [picture(truth.with_name(f"Blurry{truth.stem[-1]}_{n}.png")) for n in shakes],
            picture(truth),
        )
        for truth in found(folder, "kohler/GroundTruth*.jpg")
        for shakes in ((1, 5, 7), (6, 11, 12), (8, 9, 10))
    )


def dim_bursts(folder):
    """The first three frames of each burst, against its authors' fusion of a longer one."""
    return fused(
        ([picture(path) for path in sorted(truth.parent.glob("frame*.jpg"))[:3]], picture(truth))
        for truth in found(folder, "bursts/*/fused.jpg")
    )


def handheld(folder):
    """The two frames of each burst that have the weakest edges, against the burst's fusion."""

    def edges(frame):
        return filters.sobel(filters.gaussian(grey(frame))).var()

    return scored(
        (frame, picture(fused))
        for fused in found(folder, "bursts/*/fused.jpg")
        for frame in sorted(map(picture, fused.parent.glob("frame*.jpg")), key=edges)[:2]
    )


def roll(folder):
    """Lai's sharp scenes, in grey, through a camera that turns by 1.5 to 3 degrees."""

    def in_colour(plane):
        return np.dstack([(255 * plane).round().astype(np.uint8)] * 3)

    planes = (grey(picture(path))[:720, :720] for path in found(folder, "lai16/sharp/*.png"))
    return scored(
        (as_jpeg(in_colour(rolled(plane, degrees, 9)), 95), in_colour(plane[12:-12, 12:-12]))
        for plane, degrees in zip(planes, cycle((1.5, 2.2, 3)))
    )


def texture(folder):
    """Periodic blur and white noise, with the true PSF."""
    kernels = {"gaussian": specs.gaussian(1.6), "shake": shakes(folder)[0][2]}
    scores = {}
    for path, name, counts in product(found(folder, "classics/*.png"), kernels, (2, 7)):
        truth, psf = np.asarray(Image.open(path).convert("L")) / 255, kernels[name]
        grain = np.random.default_rng(0).normal(0, counts / 255, truth.shape)
        image = ndimage.convolve(truth, psf / psf.sum(), mode="wrap") + grain
        for stage in (False, True):
            output = restored(image, psf, boundary="periodic", texture=stage)
            scores.setdefault(f"texture={stage}", []).append(psnr(output, truth))
    return scores


def noise(folder):
    random, psf, rows = np.random.default_rng(0), specs.gaussian(1.5), []
    for sharp in photographs(folder):
        clean, truth = blurred(sharp, psf)
        counts = random.poisson(30 * clean).astype(float)
        speckled = captured(sharp, psf, 0.005)[0]
        hit = random.random(clean.shape) < 0.1
        speckled[hit] = random.integers(2, size=hit.sum())
        rows.append(
            {
                "30 photons, Richardson-Lucy at its best": best_lucy(
                    counts, psf, lambda x, t=truth: psnr(x / 30, t)
                ),
                "30 photons, poisson": psnr(restored(counts, psf, noise="poisson") / 30, truth),
                "10% salt and pepper, gaussian": psnr(restored(speckled, psf), truth),
                "10% salt and pepper, impulse": psnr(
                    restored(speckled, psf, noise="impulse"), truth
                ),
            }
        )
    return {name: [row[name] for row in rows] for name in rows[0]}


def volume(folder):
    names = ("actual", "data", "kernel")
    truth, image, psf = (
        tifffile.imread(found(folder, f"microscopy/bars*/{n}.tif")[0]) for n in names
    )
    image = image * (truth.sum() / image.sum())

    def score(estimate):
        return psnr(estimate, truth, float(truth.max()))

    return {
        "input": [score(image)],
        "Richardson-Lucy at its best": [best_lucy(image, psf / psf.sum(), score)],
        "tvrestore": [score(restored(image, psf))],
        "tvrestore, bounds=(0, None)": [score(restored(image, psf, bounds=(0, None)))],
    }


def light(folder):
    """Blur made in linear light and in sRGB, each restored both ways; then real shake."""
    psf, scores = specs.disk(4), {}
    for made_linear in (True, False):
        for sharp in (data.astronaut(), data.coffee(), data.chelsea()):
            plane = torch.tensor(sharp[:300, 100:400, 1] / 255)
            clean = blurred((SRGB.to_light(plane) if made_linear else plane).numpy(), psf)[0]
            clean = SRGB.to_values(torch.tensor(clean)).numpy() if made_linear else clean
            image = (clean + np.random.default_rng(0).normal(0, 0.005, clean.shape)).clip(0, 1)
            for linear in (False, True):
                name = (
                    f"blurred in {'linear light' if made_linear else 'sRGB'}, linear_light={linear}"
                )
                output = restored(image, psf, linear_light=linear)
                scores.setdefault(name, []).append(psnr(output, blurred(plane.numpy(), psf)[1]))
    cases = shakes(folder)
    real = [shifted_psnr(restored(y, k, linear_light=True), x) for x, y, k in cases]
    return scores | {"real shake, linear_light=True": real}


def main() -> None:
    every = lens, handheld, moving, kohler, lai, roll, lfdof
    every += bursts, dim_bursts
    every += known, weight, blind, mild, harmless, alarms, camera, texture, noise, volume, light
    suites = {suite.__name__: suite for suite in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=f"of {', '.join(suites)}")
    parser.add_argument("--data", type=Path, required=True, help="the folder with the data sets")
    options = parser.parse_args()
    if unknown := set(options.suites) - set(suites):
        parser.error(f"no such suite: {', '.join(unknown)}")
    for name in options.suites or suites:
        try:
            results = suites[name](options.data)
        except FileNotFoundError as error:
            sys.exit(f"evaluate.py: {error}")
        for label, values in results.items():
            span = f"  ({min(values):.2f} to {max(values):.2f})" * (len(values) > 1)
            print(f"{name:11}{label:46}{np.mean(values):7.2f}{span}", flush=True)


if __name__ == "__main__":
    main()
