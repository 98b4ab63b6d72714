"""Our solvers against the installed peers, on the same data and grid."""
