"""Measurements of a part, each from every kept draw: features, porosity, the detection limit and dimensions."""
