"""What every algorithm works with: the posed problem, per-class arrays, blocks, neighbours and the label chain."""
