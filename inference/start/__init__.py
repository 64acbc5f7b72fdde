"""Where an engine starts: a rough reconstruction and its segmentation."""

from inference.start.automatic import Start, automatic_start, rough_reconstruction, start_from

__all__ = ["Start", "automatic_start", "rough_reconstruction", "start_from"]
