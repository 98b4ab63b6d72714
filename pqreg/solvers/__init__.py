"""Python drivers of the kernels: paths, reweighting and unpenalized refits."""
