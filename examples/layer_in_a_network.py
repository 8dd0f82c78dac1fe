"""The restorer as a layer: a convolution before it learns to undo a camera's colour cast."""

import torch
from skimage import data
from torch import nn

import tvrestore
from tvrestore.operators import Blur

truth = torch.tensor(data.astronaut()[60:124, 180:244] / 255).float().permute(2, 0, 1)[None]
kernel = torch.ones(5, 5) / 25
blurred = Blur(kernel, (64, 64))(truth) * torch.tensor([0.9, 0.7, 0.5])[:, None, None]

balance = nn.Conv2d(3, 3, 1, groups=3, bias=False)
nn.init.ones_(balance.weight)
restorer = tvrestore.Restorer(kernel, 1e-3, boundary="periodic", bounds=None, max_iter=4, tol=0)
network = nn.Sequential(balance, restorer.as_layer())

optimiser, scores = torch.optim.Adam(network.parameters(), lr=0.05, betas=(0.5, 0.9)), []
for _ in range(40):
    optimiser.zero_grad()
    loss = nn.functional.mse_loss(network(blurred), truth)
    loss.backward()
    optimiser.step()
    scores.append(-10 * loss.log10().item())

before, after = scores[0], scores[-1]
print(f"{before:.1f} dB became {after:.1f} dB")
