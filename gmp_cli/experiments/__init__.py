"""Experiment files: one TOML file that describes a study, and the runs that it stands for."""
