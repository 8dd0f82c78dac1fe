"""Each solver on the same problem, set up beforehand so that only its iterations are timed.

A solver is built from the observation, a device and its step parameters. `run(n, seen)` starts
from the observation, takes n iterations, and shows `seen` each image if it is given.
"""

import functools
import itertools

import numpy as np

from benchmarks.problem import PSF, WEIGHT, transfer_function


def wait_for(tensor):
    """Reading one value makes a GPU finish."""
    float(tensor.flatten()[0])
    return tensor


@functools.cache
def _restorer(count, compiled):
    import tvrestore

    settings = {"boundary": "periodic", "bounds": (None, None), "tol": 0, "tile": None}
    return tvrestore.Restorer(PSF, WEIGHT, "tv", max_iter=count, compile=compiled, **settings)


class Ours:
    """The whole call of a `Restorer`, with its survey and posing, at the product's own steps."""

    steps = ((),)
    compiled = False

    def __init__(self, observed, device):
        import torch

        self.observed = torch.from_numpy(observed).to(device)

    def run(self, count, seen=None):
        for n in range(1, count + 1) if seen else [count]:
            image = wait_for(_restorer(n, self.compiled and not seen)(self.observed).image)
            if seen:
                seen(image.cpu().numpy())
        return image.cpu()


class OursCompiled(Ours):
    compiled = True


class Transforms(Ours):
    """Not a solver: the FFT pair of each iteration, on the chunks of the batch that ours uses."""

    def run(self, count, seen=None):
        import torch

        from tvrestore.model import memory
        from tvrestore.runtime.heap import reused_buffers

        at_once = memory.images_at_once(self.observed[0].nbytes, self.observed.device)
        with reused_buffers():
            for chunk in self.observed.split(at_once):
                for _ in range(count):
                    image = torch.fft.irfft2(
                        torch.fft.rfft2(chunk), chunk.shape[-2:], norm="forward"
                    )
        return wait_for(image)


class Scico:
    """ADMM with the circular solver, over its penalty and its relaxation."""

    steps = tuple(itertools.product((0.02, 0.01, 0.04), (1.8, 1.5, 1.0)))

    def __init__(self, observed, device, penalty, relaxation):
        import jax
        from scico import functional, linop, loss
        from scico.optimize.admm import ADMM, CircularConvolveSolver

        self.start = jax.device_put(observed, jax.devices("gpu" if "cuda" in device else "cpu")[0])
        blur = linop.CircularConvolve(
            jax.numpy.asarray(PSF, "float32"), observed.shape, ndims=2, h_center=[len(PSF) // 2] * 2
        )
        self.admm = ADMM(
            f=loss.SquaredL2Loss(y=self.start, A=blur),
            g_list=[WEIGHT * functional.L21Norm(l2_axis=(0, 2))],
            C_list=[linop.FiniteDifference(observed.shape, axes=(2, 3), circular=True)],
            rho_list=[penalty],
            alpha=relaxation,
            x0=self.start,
            subproblem_solver=CircularConvolveSolver(ndims=2),
        )

    def run(self, count, seen=None):
        admm = self.admm
        admm.x = self.start
        admm.z_list, admm.z_list_old = admm.z_init(self.start)
        admm.u_list = admm.u_init(self.start)
        for _ in range(count):
            admm.step()
            if seen:
                seen(np.asarray(admm.x))
        return np.asarray(admm.x)


class Deepinv:
    """Chambolle-Pock from its parts: the exact prox of its FFT blur, and its group prior."""

    steps = ((10,), (20,), (5,), (40,))

    def __init__(self, observed, device, primal_step):
        import deepinv
        import torch

        self.observed, self.step = torch.from_numpy(observed).to(device), primal_step
        kernel = torch.from_numpy(PSF).float()[None, None].to(device)
        self.physics = deepinv.physics.BlurFFT(observed.shape[1:], kernel, device=device)
        self.prior = deepinv.optim.L12Prior(l2_axis=(0, 2))

    def run(self, count, seen=None):
        import torch

        x = ahead = self.observed
        dual, sigma = x.new_zeros(2, *x.shape), 1 / (8 * self.step)
        for _ in range(count):
            dual = dual + sigma * torch.stack([ahead.roll(-1, axis) - ahead for axis in (-2, -1)])
            dual = dual - self.prior.prox(dual, gamma=WEIGHT)
            pull = dual[0].roll(1, -2) - dual[0] + dual[1].roll(1, -1) - dual[1]
            newer = self.physics.prox_l2(x - self.step * pull, self.observed, self.step)
            x, ahead = newer, 2 * newer - x
            if seen:
                seen(x.cpu().numpy())
        return x.cpu()


class PyProximal:
    """Its primal-dual solver, on the CPU. It has no 2-D convolution prox, so it is lent one."""

    steps = Deepinv.steps

    def __init__(self, observed, device, primal_step):
        import pylops
        import pyproximal
        from scipy import fft

        # Channels first, so that its group norm finds them beside the two differences.
        self.observed, self.step = np.ascontiguousarray(observed.swapaxes(0, 1)), primal_step
        shape = self.observed.shape
        symbol = transfer_function(shape).astype(np.complex64)
        pull = primal_step * symbol.conj() * fft.rfft2(self.observed)
        damping = 1 / (1 + primal_step * abs(symbol) ** 2)

        class Fit(pyproximal.ProxOperator):
            def __call__(self, x):
                return 0.0

            def prox(self, x, tau):
                spectrum = (fft.rfft2(x.reshape(shape), workers=-1) + pull) * damping
                return fft.irfft2(spectrum, shape[-2:], workers=-1).ravel()

        def forward(x):
            x = x.reshape(shape)
            return np.stack([np.roll(x, -1, axis) - x for axis in (-2, -1)]).ravel()

        def adjoint(y):
            down, right = y.reshape(2, *shape)
            return (np.roll(down, 1, -2) - down + np.roll(right, 1, -1) - right).ravel()

        size = self.observed.size
        gradient = pylops.FunctionOperator(forward, adjoint, 2 * size, size, dtype="float32")
        self.parts = (Fit(), pyproximal.L21(2 * shape[0], WEIGHT), gradient)

    def run(self, count, seen=None):
        from pyproximal.optimization.primaldual import PrimalDual

        def image(x):
            return x.reshape(self.observed.shape).swapaxes(0, 1)

        callback = seen and (lambda x: seen(image(x)))
        return image(
            PrimalDual(
                *self.parts,
                self.observed.ravel(),
                self.step,
                1 / (8 * self.step),
                niter=count,
                callback=callback,
            )
        )


OURS = {"tvrestore compiled": OursCompiled, "tvrestore eager": Ours}
PEERS = {"scico": Scico, "deepinv": Deepinv, "pyproximal": PyProximal}
SOLVERS = OURS | PEERS | {"FFTs alone": Transforms}
