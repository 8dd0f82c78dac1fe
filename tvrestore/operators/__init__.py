"""Periodic blurs and the gradient as torch modules, each with an adjoint."""

from tvrestore.operators.modules import Blur, Gradient, VaryingBlur

__all__ = ["Blur", "Gradient", "VaryingBlur"]
