"""Periodic blur and gradient as torch modules, each with an adjoint and a Fourier symbol."""

from tvrestore.operators.modules import Blur, Gradient

__all__ = ["Blur", "Gradient"]
