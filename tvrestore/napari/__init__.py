"""The plug-in for napari, with the extra `napari`. `napari.yaml` declares its one widget."""
