"""TV deblurring as the paper poses it: S = I, and the blur scaled by 20."""

import torch
from skimage import data, transform

import tvrestore
from experiments.comparison import Comparison, gallery
from tvrestore import optim
from tvrestore.operators import Blur, Gradient
from tvrestore.psf.specs import gaussian

SCALE, TV_WEIGHT, DATA_WEIGHT, NOISE = 20, 1e-2, 2.5e-3, 0.01
BLUR, ITERATIONS = 1.5, 2000  # The paper states neither.
BETAS = (0.1, 0.5, 1, 2, 3, 5, 7)
NORM = SCALE  # of A: the gradient's share is zero at the frequency where the blur's is largest
METHODS = {
    "nondecreasing": {"method": optim.NonDecreasing(beta=5, tau0=0.2)},
    "extended": {"method": optim.Extended(psi=1.7, beta=5, mu=0.79, tau0=0.2)},
    "fixed": {"method": optim.Fixed(sigma=8, norm=NORM)},
    "padmm": {"method": optim.PADMM(sigma=15, tau=0.99 / (15 * NORM**2), norm=NORM)},
}


def psnr(image, truth):
    return float(-10 * (image - truth).square().mean().log10())


def run(options):
    side, iterations = (64, 300) if options.quick else (256, ITERATIONS)
    iterations = options.iterations or iterations
    truth = torch.from_numpy(transform.resize(data.shepp_logan_phantom(), (side, side)))
    psf = torch.from_numpy(gaussian(BLUR))
    blur, gradient = Blur(psf, truth.shape), Gradient(truth.shape).double()
    noise = torch.randn(truth.shape, generator=torch.Generator().manual_seed(0), dtype=truth.dtype)
    observed = blur(truth) + NOISE * noise

    # Both operators are convolutions, so one transform serves the whole of A.
    symbols = torch.cat([gradient.symbol(), SCALE * blur.symbol()[None]])
    A = (
        lambda x: torch.fft.irfft2(torch.fft.rfft2(x) * symbols, truth.shape).split([2, 1]),
        lambda y: torch.fft.irfft2(
            (torch.fft.rfft2(torch.cat(y)) * symbols.conj()).sum(0), truth.shape
        ),
    )
    f = (optim.GroupNorm(TV_WEIGHT, dim=0), optim.SquaredDistance(DATA_WEIGHT))
    problem = optim.Problem(optim.Box(0, 1), f, A, B=-1, b=(None, SCALE * observed))
    start, damping = observed.clamp(0, 1), (0.10, 0.15)
    comparison = Comparison.of(problem, start, METHODS, iterations, T=damping)

    # DATA_WEIGHT * SCALE^2 is 1, so this is the very same objective.
    restorer = tvrestore.Restorer(
        psf, TV_WEIGHT, "tv", boundary="periodic", bounds=(0, 1), tol=0, max_iter=iterations
    )
    default = restorer(observed, reference=truth)
    objectives = default.history["objective"][:, 0]
    title = f"deblur: Gaussian blur of {BLUR} px, {side} x {side}"
    figures = comparison.report(float(objectives.min()), title, options.out / "deblur_curves.png")

    pictures = {"truth": truth, f"input, {psnr(observed, truth):.2f} dB": observed}
    for method, solution in comparison.solutions.items():
        slopes, blurred = A[0](solution.x)
        reached = f[0].value(slopes).sum() + f[1].value(blurred - SCALE * observed).sum()
        figures[method] |= {
            "psnr": psnr(solution.x, truth),
            "default_iterations": int((objectives.cummin(0).values > reached).sum()) + 1,
        }
        pictures[f"{method}, {figures[method]['psnr']:.2f} dB"] = solution.x
    _draw(pictures, options.out / "deblur_result.png")

    if options.beta_sweep:
        rules = {
            f"beta {beta}": {"method": optim.NonDecreasing(beta=beta, tau0=0.2)} for beta in BETAS
        }
        swept = Comparison.of(problem, start, rules, iterations, T=damping, record=False).solutions
        scores = {name: round(psnr(solution.x, truth), 2) for name, solution in swept.items()}
        figures["nondecreasing"]["beta_sweep"] = scores
        _draw(
            {f"{n}, {scores[n]} dB": s.x for n, s in swept.items()},
            options.out / "deblur_betas.png",
        )
    return {title: figures}


def _draw(pictures, path):
    figure, panels = gallery(len(pictures))
    for axes, (title, picture) in zip(panels, pictures.items(), strict=True):
        axes.imshow(picture, cmap="gray", vmin=0, vmax=1)
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(path, dpi=90)
