"""What makes the CPU fast: Numba kernels, SIMD, threads and XLA's foreign functions. No formula is defined here."""
