"""Where an engine starts: a rough reconstruction and its segmentation."""

from inference.start.automatic import Start, rough_reconstruction, start_from

__all__ = ["Start", "rough_reconstruction", "start_from"]
