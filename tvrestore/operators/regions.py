"""A box within an image."""

from typing import Any

Region = tuple[Any, ...]  # a slice for each axis; typed loosely so that `x[..., *region]` checks
