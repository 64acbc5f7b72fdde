"""Where an engine starts: a rough reconstruction and its segmentation."""

from inference.start.automatic import Start, start_from, start_in_users_units, usual_start

__all__ = ["Start", "start_from", "start_in_users_units", "usual_start"]
