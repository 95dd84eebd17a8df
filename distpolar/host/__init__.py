"""The library for hosts, which are programs in C or Fortran: building it, and serving its calls."""
