"""The binary files of other programs, each read through a library."""
