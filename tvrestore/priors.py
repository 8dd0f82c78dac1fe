"""Priors for `regularizer=`: ours, a protocol for your own prox, and any denoiser.

The name `"tv"` stands for `TV()`, and `"tv2"` for `[TV(), Hessian(0.5)]`.
"""

from tvrestore.model.priors import TV, Denoiser, Hessian, Proximal

__all__ = ["TV", "Denoiser", "Hessian", "Proximal"]
