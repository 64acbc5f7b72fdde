"""Sweeps over the cells on a CPU, by single cells or by columns, against residuals that are kept up to date."""
