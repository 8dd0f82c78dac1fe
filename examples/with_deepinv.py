"""deepinv's physics as the operator, and the restorer as one of its reconstructors."""

import deepinv
import torch
from skimage import data

import tvrestore


class TotalVariation(deepinv.models.Reconstructor):
    """For any linear physics that keeps the image's shape. `tvrestore.Model` takes the others."""

    def __init__(self, **options):
        super().__init__()
        self.restorer = tvrestore.Restorer(**options)

    def forward(self, y, physics):
        return self.restorer(y, psf=physics).image


truth = torch.tensor(data.camera()[80:176, 180:276] / 255).float()[None, None]
noise = deepinv.physics.GaussianNoise(0.01)
physics = deepinv.physics.BlurFFT((1, 96, 96), torch.ones(1, 1, 5, 5) / 25, noise_model=noise)
torch.manual_seed(0)
blurred = physics(truth)

restored = TotalVariation(boundary="periodic")(blurred, physics)
before, after = (deepinv.metric.PSNR()(image, truth).item() for image in (blurred, restored))
print(f"{before:.1f} dB became {after:.1f} dB")
